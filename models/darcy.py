"""Steady groundwater flow through a log-normal conductivity.

    -div(exp(z) grad h) = recharge,    h = head_left and head_right on two sides, no flow elsewhere

z is a Matérn field. The heads are not linear in it, so the covariance is a linearisation. The discharge is
the flux of the cells along the right side, integrated over it. It converges to the outflow as they shrink.
"""

from typing import Any

import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import physmle


class Darcy(physmle.Model):
    """Hydraulic heads from a log-normal conductivity."""

    sigma = physmle.Parameter(0.5, lower=0)
    length = physmle.Parameter(lambda data: data.extent / 8, lower=0)
    head_left = physmle.Parameter(1.0, fixed=True)
    head_right = physmle.Parameter(0.0, fixed=True)
    recharge = physmle.Parameter(0.0, fixed=True)
    observed = ("head",)
    domain = ((0, 0), (1, 1))

    def outputs(self, mesh: Any) -> dict[str, Any]:
        z = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        V = fem.functionspace(mesh, ("Lagrange", 1))
        h, w = fem.Function(V), ufl.TestFunction(V)
        F = (ufl.exp(z) * dot(grad(h), grad(w)) - self.recharge * w) * dx
        bcs = [physmle.dirichlet(V, self.head_left, "left"), physmle.dirichlet(V, self.head_right, "right")]
        physmle.solve(F, h, bcs)
        flux = -ufl.exp(z) * grad(h)
        discharge = dot(flux, ufl.FacetNormal(mesh)) * physmle.boundary(mesh, "right")
        return {"head": h, "log_conductivity": z, "flux": flux, "discharge": discharge}
