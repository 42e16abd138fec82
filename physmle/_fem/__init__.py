"""From a plugin's UFL to a covariance operator: the only package that imports FEniCSx."""

from physmle._runtime import require_fenics

require_fenics()
