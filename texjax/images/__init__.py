"""Preparing a picture: its light, size, lattice, normals, copies, and an atlas of several."""
