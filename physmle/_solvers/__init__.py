"""Sparse direct solvers: PETSc's, and a multifrontal one that also gives entries of the inverse."""
