"""Optimising an image against a network's features: the optimisers, the loss, and the methods."""
