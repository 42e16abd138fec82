"""PDE models, written as a user would."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import physmle


class Driven(physmle.Model):
    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.3, lower=0)

    def field(self, mesh, mean=0.0):
        return physmle.matern_field(mesh, sigma=self.sigma, length=self.length, mean=mean)


class Semilinear(Driven):
    rate = physmle.Parameter(2.0, lower=0)

    def outputs(self, mesh):
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        F = (0.05 * dot(grad(u), grad(v)) + (self.rate * u**3 - self.field(mesh, 8.0)) * v) * dx
        return {"u": physmle.solve(F, u, [physmle.dirichlet(V, 0.0)])}


class TwoSpecies(Driven):
    """A vector unknown, two fields, a Robin condition, and a noise for each output."""

    exchange = physmle.Parameter(1.0, lower=0)
    noise_c_y = physmle.Model.noise

    def outputs(self, mesh):
        V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
        c, w = fem.Function(V), ufl.TestFunction(V)
        source = ufl.as_vector([self.field(mesh, 2.0), physmle.matern_field(mesh, sigma=0.5, length=0.5)])
        F = (0.02 * inner(grad(c), grad(w)) + dot(c - source, w) + self.exchange * c[0] * (w[0] - w[1])) * dx
        F += 0.3 * (c[1] - 1) * w[1] * physmle.boundary(mesh, "left")
        return {"c": physmle.solve(F, c)}


class Block(Driven):
    """Three dimensions, with a boundary value to estimate."""

    level = physmle.Parameter(0.5)
    dimension = 3

    def outputs(self, mesh):
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, L = (0.01 * dot(grad(u), grad(v)) + u * v) * dx, self.field(mesh) * v * dx
        return {"u": physmle.solve(a == L, fem.Function(V), [physmle.dirichlet(V, self.level, "left")])}


class Heat(Driven):
    """One dimension and time: a random initial state, a random source, and a moving boundary value."""

    conductivity = physmle.Parameter(0.05, lower=0)
    dimension = 1

    def outputs(self, mesh):
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        source = physmle.matern_field(mesh, sigma=0.5, length=0.2)
        F = ((u - old) / 0.1 * v + self.conductivity * dot(grad(u), grad(v)) - source * v) * dx
        bcs = [physmle.dirichlet(V, 1 + physmle.time(mesh), "left")]
        return {"u": physmle.evolve(F, u, old, bcs, dt=0.1, initial=self.field(mesh, 1.0))}


class Burgers(Driven):
    """Nonlinear in time, on quadratic elements, feeding a second PDE; with nonlinear outputs."""

    viscosity = physmle.Parameter(0.1, lower=0)
    dimension = 1

    def outputs(self, mesh):
        V, x = fem.functionspace(mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(mesh)[0]
        (u, u0, c, c0), v = (fem.Function(V) for _ in range(4)), ufl.TestFunction(V)
        F = (((u - u0) / 0.1 + u * u.dx(0)) * v + self.viscosity * u.dx(0) * v.dx(0)) * dx
        start = ufl.sin(np.pi * x) * self.field(mesh, 1 + self.viscosity * x)
        physmle.evolve(F, u, u0, [physmle.dirichlet(V, 0)], dt=0.1, initial=start)
        physmle.evolve(((c - c0) / 0.1 - (u + u0) ** 2 / 4) * v * dx, c, c0, dt=0.1, prefix="tracer_")
        return {"energy": u**2 / 2 + physmle.time(mesh) * c, "stress": self.viscosity * u.dx(0)}


class Stokes(Driven):
    """A mixed space, with a random viscosity and a random lid."""

    lid = physmle.Parameter(1.0)

    def outputs(self, mesh):
        cell = mesh.basix_cell()
        parts = [basix.ufl.element("Lagrange", cell, 2, shape=(2,)), basix.ufl.element("Lagrange", cell, 1)]
        W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        state, z = fem.Function(W), self.field(mesh)
        (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
        F = (ufl.exp(z) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
        bcs = [
            physmle.dirichlet(W.sub(0), (0, 0), "left", "bottom"),
            physmle.dirichlet(W.sub(0), (self.lid + z, 0), "top"),
        ]
        physmle.solve(F, state, bcs)
        return {"velocity": u, "pressure": p, "vorticity": ufl.curl(u)}


class MixedPoisson(Driven):
    """Raviart-Thomas fluxes. With the source at its mean, u = x (1 - x) / 2 and flux = (1/2 - x, 0)."""

    def outputs(self, mesh):
        cell, x = mesh.basix_cell(), ufl.SpatialCoordinate(mesh)[0]
        W = fem.functionspace(
            mesh,
            basix.ufl.mixed_element([basix.ufl.element("RT", cell, 3), basix.ufl.element("DG", cell, 2)]),
        )
        state, normal = fem.Function(W), ufl.FacetNormal(mesh)
        (flux, u), (tau, v) = ufl.split(state), ufl.TestFunctions(W)
        F = (dot(flux, tau) + u * div(tau) + (div(flux) + self.field(mesh, 1.0)) * v) * dx
        physmle.solve(F - x * (1 - x) / 2 * dot(tau, normal) * ufl.ds, state)
        return {"u": u, "flux": flux}


class Seepage(physmle.Model):
    """Transient flow through a log-normal conductivity."""

    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.3, lower=0)
    storage = physmle.Parameter(1.0, lower=0)

    def outputs(self, mesh):
        z = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        V = z.function_space
        h, before, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        F = (self.storage * (h - before) / 0.1 * w + ufl.exp(z) * dot(grad(h), grad(w))) * dx
        physmle.evolve(F, h, before, [physmle.dirichlet(V, 1.0, "left")], dt=0.1, initial=0.0)
        return {"head": h}


class CountAndLevel(physmle.Model):
    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.3, lower=0)
    noise_level = physmle.Parameter(0.3, lower=0)

    def outputs(self, mesh):
        z = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        return {"count": z, "level": 2 * z}
