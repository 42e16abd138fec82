"""Matérn random fields, through their SPDE."""
