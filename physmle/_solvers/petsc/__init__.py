"""Linear and nonlinear solves through PETSc, and the sharing of rows among ranks."""
