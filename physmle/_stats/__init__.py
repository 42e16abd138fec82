"""Likelihood, optimiser, intervals and kriging, written once for all engines."""
