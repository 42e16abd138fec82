"""Meshes of the built-in models, each beside the script that makes it."""
