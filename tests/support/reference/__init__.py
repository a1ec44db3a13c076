"""A second implementation of a filter's equations, in NumPy, to hold the engine's model against.

It shares only the parser with the product, and knows no rotations, hidden states or noise of inputs.
"""
