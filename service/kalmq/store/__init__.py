"""Durable device state."""
