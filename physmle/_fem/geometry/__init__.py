"""Meshes as dolfinx holds them: their cells, tags and unknowns, and assembly on them."""
