"""A release of uncertain shape, carried round obstacles by a potential flow.

    -div grad p = 0,    dp/dn = -speed at the inlet,    p = 0 at the outlet,    v = grad p
    dc/dt + v . grad c - div(diffusivity grad c) = 0,    c = 0 at the inlet

At time 0, c is a known puff times (1 + a Matérn field). Steps are Crank-Nicolson.
"""

from importlib.resources import files
from typing import Any

import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import physmle


class Plume(physmle.Model):
    """Time-dependent transport of an uncertain release round obstacles."""

    sigma = physmle.Parameter(0.5, lower=0)
    length = physmle.Parameter(0.3, lower=0)
    diffusivity = physmle.Parameter(0.05, lower=0)
    speed = physmle.Parameter(1.0, lower=0, fixed=True)
    release = physmle.Option("10 * exp(-((x - 0.8)**2 / 0.3 + (y - 1)**2 / 0.6))")
    dt = physmle.Option(0.1)
    observed = ("concentration",)
    domain = files("physmle_meshes") / "obstacles.msh"

    def outputs(self, mesh: Any) -> dict[str, Any]:
        V = fem.functionspace(mesh, ("Lagrange", 1))
        p, c, before, w = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)

        flow = dot(grad(p), grad(w)) * dx + self.speed * w * physmle.boundary(mesh, "inlet")
        v = grad(physmle.solve(flow, p, [physmle.dirichlet(V, 0.0, "outlet")], prefix="flow_"))

        shape = physmle.matern_field(mesh, sigma=self.sigma, length=self.length, mean=1.0)
        release = physmle.formula(self.release, mesh) * shape
        middle = (c + before) / 2
        F = (c - before) / self.dt * w * dx
        F += (dot(v, grad(middle)) * w + self.diffusivity * dot(grad(middle), grad(w))) * dx
        physmle.evolve(F, c, before, [physmle.dirichlet(V, 0.0, "inlet")], dt=self.dt, initial=release)
        return {"concentration": c, "release": release}
