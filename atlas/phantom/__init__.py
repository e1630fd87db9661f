"""Synthetic brains with known shape, growth and labels, for the demo and the tests."""
