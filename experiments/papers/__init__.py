"""The five papers' experiments. docs/experiments.md has their results."""
