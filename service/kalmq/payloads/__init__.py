"""Bytes to readings, and estimates to bytes."""
