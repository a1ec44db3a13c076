"""Devices as bytes that describe themselves."""
