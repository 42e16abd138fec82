"""Discrete PDEs: their solution, and the tangent-linear and adjoint sweeps."""
