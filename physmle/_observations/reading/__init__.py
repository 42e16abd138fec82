"""Turns the columns of a table into measurements or places, by their roles."""
