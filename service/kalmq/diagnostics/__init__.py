"""NIS, whiteness and verdicts."""
