"""Accuracy on public recordings. See docs/accuracy.md."""
