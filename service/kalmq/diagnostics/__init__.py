"""Conditions, which say whether a sensor is well; NIS, whiteness and verdicts, on whether the model fits."""
