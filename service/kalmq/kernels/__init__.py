"""Compiling, linking and caching kernels; their arrays and structures; small algebra."""
