"""Readings to estimates, with no I/O and no clock."""
