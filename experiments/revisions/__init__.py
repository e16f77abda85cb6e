"""Comparing this tree's results and times with those of another revision."""
