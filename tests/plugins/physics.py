"""Small plugins, one for each thing that a model can say. `physics_cases.py` has their dense twins."""

import numpy as np

import physmle

# isort: split
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

STEP = 0.25
UNEVEN = [0.0, 0.1, 0.25, 0.5, 1.0]


class Base(physmle.Model):
    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.3, lower=0)
    observed = ("value",)
    domain = ((0, 0), (1, 1))

    def field(self, mesh, **more):
        z = physmle.matern_field(mesh, sigma=self.sigma, length=self.length, **more)
        V = z.function_space
        return z, V, fem.Function(V), fem.Function(V), ufl.TestFunction(V)


class Plain(Base):
    def outputs(self, mesh):
        return {"value": self.field(mesh)[0]}


class TwoPaces(Base):
    """A steady field, and a white one that a PDE smooths."""

    rate = physmle.Parameter(0.5, lower=0)

    def outputs(self, mesh):
        z, _, u, _, w = self.field(mesh, in_time="white")
        physmle.solve((self.rate * dot(grad(u), grad(w)) + (u - z) * w) * dx, u)
        return {"value": u + physmle.matern_field(mesh, sigma=0.5, length=0.4)}


class Screened(Base):
    rate = physmle.Parameter(0.5, lower=0)

    def outputs(self, mesh):
        z, _, u, _, w = self.field(mesh, mean=self.rate)
        return {"value": physmle.solve((self.rate * dot(grad(u), grad(w)) + (u - z) * w) * dx, u)}


class Forced(Base):
    """Backward Euler, driven by a field in time."""

    rate = physmle.Parameter(0.5, lower=0)
    begin = physmle.Option("stationary")
    kind = physmle.Option("white")

    def outputs(self, mesh):
        timescale = {"timescale": self.rate} if self.kind == "ar1" else {}
        z, _, u, before, w = self.field(mesh, in_time=self.kind, mean=1.0, **timescale)
        F = (((u - before) / STEP + 2 * u + self.rate * u.dx(0) - z) * w + 0.1 * dot(grad(u), grad(w))) * dx
        initial = "stationary" if self.begin == "stationary" else 0.0
        return {
            "value": (1 + self.rate) * physmle.evolve(F, u, before, dt=STEP, initial=initial),
            "forcing": z,
        }


class Bdf2(Base):
    rate = physmle.Parameter(0.5, lower=0)

    def outputs(self, mesh):
        z, V, u, before, w = self.field(mesh, in_time="white")
        older = fem.Function(V)
        rest = ((u - z) * w + self.rate * dot(grad(u), grad(w))) * dx
        euler = (u - before) / STEP * w * dx + rest
        F = (3 * u - 4 * before + older) / (2 * STEP) * w * dx + rest
        return {"value": physmle.evolve(F, u, [before, older], dt=STEP, initial=0.0, first_steps=[euler])}


class Uneven(Base):
    """A random start and a source that grows, on uneven steps."""

    rate = physmle.Parameter(0.5, lower=0)

    def outputs(self, mesh):
        z, _, u, before, w = self.field(mesh)
        change = (u - before) / physmle.time_step(mesh) - physmle.time(mesh)
        F = (change * w + self.rate * dot(grad(u), grad(w))) * dx
        return {"value": physmle.evolve(F, u, before, times=UNEVEN, initial=z)}


class Experiments(Base):
    """Each has its own well, which draws on the field, and its own boundary value."""

    rate = physmle.Parameter(0.5, lower=0)
    well = physmle.Column("well_x", typical=0.4)
    level = physmle.Column("level")

    def outputs(self, mesh):
        z, V, u, _, w = self.field(mesh)
        source = self.level * z + self.rate * physmle.point_source(V, (self.well, 0.37))
        F = (dot(grad(u), grad(w)) - source * w) * dx
        return {
            "value": physmle.solve(F, u, [physmle.dirichlet(V, self.level, lambda x: np.isclose(x[0], 0))])
        }


class ExperimentsInTime(Base):
    rate = physmle.Parameter(0.5, lower=0)
    level = physmle.Column("level")

    def outputs(self, mesh):
        z, _, u, before, w = self.field(mesh, in_time="white")
        F = (
            ((u - before) / STEP + self.level * u - z - self.level) * w + self.rate * dot(grad(u), grad(w))
        ) * dx
        return {"value": physmle.evolve(F, u, before, dt=STEP, initial=0.0)}


class Insulated(Base):
    """A pure Neumann problem whose matrix is not symmetric."""

    rate = physmle.Parameter(0.5, lower=0)

    def outputs(self, mesh):
        z, V, u, _, w = self.field(mesh, mean=ufl.SpatialCoordinate(mesh)[1])
        F = (dot(grad(u), grad(w)) + (self.rate * u.dx(0) - z) * w) * dx
        return {"value": physmle.solve(F, u, [physmle.zero_mean(V)])}


class Ring(Base):
    rate = physmle.Parameter(0.5, lower=0)

    def outputs(self, mesh):
        z, V, u, _, w = self.field(mesh, periodic="x")
        F = (0.1 * dot(grad(u), grad(w)) + (self.rate * u.dx(0) + u - z - 1) * w) * dx
        return {"value": physmle.solve(F, u, [physmle.periodic(V, "x")])}


class Weathered(Base):
    """A known reaction that changes in time, and a known steady factor."""

    reaction = physmle.Input("reaction.nc")
    factor = physmle.Input("factor.csv:factor")

    def outputs(self, mesh):
        z, _, u, _, w = self.field(mesh)
        physmle.solve((dot(grad(u), grad(w)) + (self.reaction * u - z) * w) * dx, u)
        return {"value": self.factor * u + self.reaction}
