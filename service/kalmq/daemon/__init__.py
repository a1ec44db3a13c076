"""The loop, the lifecycle, HTTP and metrics."""
