"""A recording through the engine, and the Python API."""
