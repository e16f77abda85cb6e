"""The front doors to the generators: their checks, the training loop, and what a run keeps."""
