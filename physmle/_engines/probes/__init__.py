"""Estimates from random probes: the error of a factor, and the Fisher information."""
