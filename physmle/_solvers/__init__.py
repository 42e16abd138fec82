"""Sparse solvers: PETSc's, multigrid, and a multifrontal one that also gives entries of the inverse."""
