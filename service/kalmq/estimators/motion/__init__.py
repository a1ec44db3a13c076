"""Carrying a mean and a covariance through time, as the model is linearised."""
