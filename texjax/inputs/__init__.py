"""Checks and limits on what a caller gives. No JAX is imported, so a refusal comes at once."""
