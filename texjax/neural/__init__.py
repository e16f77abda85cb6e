"""Optimising an image against a network's features: the optimiser, and one file a method."""
