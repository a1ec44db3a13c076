"""Files from other programs, a module for each. Their libraries load only when they are used."""
