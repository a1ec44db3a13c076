"""Estimates, readings and rejections to messages."""
