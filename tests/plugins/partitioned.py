"""Plugins whose idioms meet the parts of a distributed mesh."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl import avg, dot, dS, dx, grad, jump

import physmle


class Driven(physmle.Model):
    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.3, lower=0)

    def field(self, mesh):
        return physmle.matern_field(mesh, sigma=self.sigma, length=self.length, mean=1.0)

    def screened(self, mesh, source, bcs=lambda V: []):
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        return {"u": physmle.solve((0.05 * dot(grad(u), grad(v)) + (u - source) * v) * dx, u, bcs(V))}


class Discontinuous(Driven):
    """Integrals over interior facets need ghost cells."""

    def outputs(self, mesh):
        V = fem.functionspace(mesh, ("DG", 1))
        u, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
        F = (dot(grad(u), grad(v)) + 20 * (u - self.field(mesh)) * v) * dx
        F += (200 * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))) * dS
        return {"u": physmle.solve(F, u)}


class Covariates(Driven):
    """Its sigma and length come from Functions, its field is copied, and its condition is dolfinx's own."""

    def outputs(self, mesh):
        depth = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        depth.interpolate(lambda x: 1 + x[0] * x[1])
        source = physmle.matern_field(mesh, sigma=self.sigma * depth, length=self.length * depth)

        def held(V):
            facets = meshes.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
            return [fem.dirichletbc(0.5, fem.locate_dofs_topological(V, 1, facets), V)]

        return self.screened(mesh, source.copy(), held)


class Regions(Driven):
    def outputs(self, mesh):
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        F = (0.05 * dot(grad(u), grad(v)) - self.field(mesh) * v) * dx + 9 * u * v * physmle.region(mesh, 2)
        return {"u": physmle.solve(F + u * v * physmle.boundary(mesh, 4), u, [physmle.dirichlet(V, 1.0, 1)])}


class Tight(Driven):
    """In SI units, with advection."""

    def outputs(self, mesh):
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        F = 1e-13 * (dot(grad(u), grad(v)) + (3 * u.dx(0) - 9 * self.field(mesh)) * v) * dx
        return {"u": physmle.solve(F, u, [physmle.dirichlet(V, 2.0, "left")])}


class LocalArea(Driven):
    def outputs(self, mesh):
        return self.screened(mesh, self.field(mesh) / fem.assemble_scalar(fem.form(1 * dx(mesh))))


class WholeArea(Driven):
    def outputs(self, mesh):
        area = mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * dx(mesh))))
        return self.screened(mesh, self.field(mesh) / area)


class LocalMean(Driven):
    def outputs(self, mesh):
        relief = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        relief.interpolate(lambda x: np.exp(x[0] - x[0].mean() + x[1] - x[1].mean()))
        return self.screened(mesh, relief * self.field(mesh))


class FailsAlone(Driven):
    def outputs(self, mesh):
        if mesh.comm.rank == 1:
            raise OSError("this host has no such file")
        return self.screened(mesh, self.field(mesh))
