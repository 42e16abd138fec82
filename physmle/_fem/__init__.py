"""Turns a plugin's UFL into a covariance operator. This is the only package that imports FEniCSx."""

from physmle._runtime.startup import require_fenics
from physmle._runtime.threads import limit_new_libraries

require_fenics()
limit_new_libraries()  # PETSc may have brought thread pools of its own
