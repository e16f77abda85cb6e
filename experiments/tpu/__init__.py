"""Estimates for one TPU v5e chip, from its real compiler, on a machine that has no TPU."""
