"""Hierarchical off-diagonal low-rank (HODLR) matrices, with their rows spread over the MPI ranks."""
