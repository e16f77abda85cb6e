"""Training a generator: one file a model, put together from parts, and one loop for them all."""
