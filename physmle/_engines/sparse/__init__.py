"""The exact engine that factors the sparse precision of the fields and the states."""
