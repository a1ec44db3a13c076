"""Fits noise values and marked parameters to a recording, by the likelihood of the innovations."""
