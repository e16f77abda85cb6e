"""Texture statistics and their losses, as pure functions."""
