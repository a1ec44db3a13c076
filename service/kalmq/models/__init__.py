"""Equations to compiled functions, and the model library."""
