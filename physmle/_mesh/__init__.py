"""Meshes as plain arrays: read from files, or built round the data."""
