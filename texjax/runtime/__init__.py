"""Running the work: keys, batches, devices and progress."""
