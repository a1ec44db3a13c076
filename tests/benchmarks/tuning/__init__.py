"""How well the verdicts name planted faults, and how well `kalmq tune` recovers noise values."""
