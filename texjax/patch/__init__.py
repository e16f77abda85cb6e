"""Synthesis by copying from the exemplar: a nearest-neighbour field, and drawing from it."""
