"""Probes, metrics, the API and the page."""
