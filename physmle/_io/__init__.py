"""Reads the user's data files, and writes files of results."""
