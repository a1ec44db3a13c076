"""Whether each sensor is well, judged from its own past and its siblings, whatever the model makes of it."""
