"""The front doors. Each checks its input, prepares the exemplar, and calls a method."""
