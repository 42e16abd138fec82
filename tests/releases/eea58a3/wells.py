"""Pumping tests in one aquifer: each row gives its well and its rate, and a file gives the thickness."""

import ufl
from dolfinx import fem

import physmle


class Wells(physmle.Model):
    sigma = physmle.Parameter(0.5, lower=0)
    length = physmle.Parameter(0.3, lower=0, fixed=True)
    well_x = physmle.Column("well_x", typical=0.5)
    rate = physmle.Column("rate")
    thickness = physmle.Input("thickness.csv")
    observed = ("drawdown",)
    domain = ((0, 0), (1, 1))

    def outputs(self, mesh):
        z = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        V = z.function_space
        s, v = fem.Function(V), ufl.TestFunction(V)
        transmissivity = self.thickness * ufl.exp(z)
        pumped = self.rate * physmle.point_source(V, (self.well_x, 0.45))
        residual = (transmissivity * ufl.dot(ufl.grad(s), ufl.grad(v)) - pumped * v) * ufl.dx
        physmle.solve(residual, s, [physmle.dirichlet(V, 0)])
        return {"drawdown": s, "log_conductivity": z, "transmissivity": transmissivity}
