"""The fast presets, which are our own design: a sketcher lays out what a small GAN then paints."""
