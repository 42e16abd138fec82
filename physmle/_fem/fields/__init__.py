"""Matérn random fields, represented as the solutions of a stochastic PDE (SPDE)."""
