"""Rejecting readings, and recovering when it is the estimate that is wrong."""
