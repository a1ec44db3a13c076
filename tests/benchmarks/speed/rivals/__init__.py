"""Plain scripts to measure against. They import nothing of kalmq."""
