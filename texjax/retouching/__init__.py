"""Changing a part of a photo and keeping the rest. These tools work on values, with SciPy."""
