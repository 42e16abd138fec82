"""Models with outputs that are forms."""

import physmle

# isort: split
import ufl
from dolfinx import fem
from ufl import dot, dx, grad


class Recharged(physmle.Model):
    """A linear aquifer on the unit square, in which the head and the water's volume are measured."""

    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.3, lower=0)
    transmissivity = physmle.Parameter(0.5, lower=0)
    noise_volume = physmle.Parameter(0.01, lower=0, fixed=True)
    observed = ("head", "volume")
    domain = ((0, 0), (1, 1))

    def outputs(self, mesh):
        recharge = physmle.matern_field(mesh, sigma=self.sigma, length=self.length, mean=2)
        V = recharge.function_space
        h, v = fem.Function(V), ufl.TestFunction(V)
        F = (self.transmissivity * dot(grad(h), grad(v)) - recharge * v) * dx
        physmle.solve(F, h, [physmle.dirichlet(V, 0, "left")])
        flux = -self.transmissivity * grad(h)
        return {
            "head": h,
            "flux": flux,
            "volume": h * dx,
            "outflow": dot(flux, ufl.FacetNormal(mesh)) * physmle.boundary(mesh, "left"),
            "energy": h**2 * dx,
            "kinks": ufl.jump(grad(h), ufl.FacetNormal(mesh)) * ufl.dS,
        }


class Tank(physmle.Model):
    """A closed channel that leaks. Its content is exactly an autoregression, whatever the mesh."""

    sigma = physmle.Parameter(1.0, lower=0)
    leak = physmle.Parameter(0.5, lower=0)
    supply = physmle.Column("supply")
    observed = ("content",)
    domain = ((0,), (1,))

    def outputs(self, mesh):
        rain = physmle.matern_field(mesh, sigma=self.sigma, length=0.3, in_time="white")
        bed = physmle.matern_field(mesh, length=0.3)
        V = rain.function_space
        h, before, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        F = ((h - before + self.leak * h - rain - self.supply) * v + dot(grad(h), grad(v))) * dx
        physmle.evolve(F, h, before, dt=1.0, initial=0.0)
        return {"level": h, "bed": bed, "content": h * dx, "earth": bed * dx}
