"""Prediction, updates and smoothing: arrays to arrays."""
