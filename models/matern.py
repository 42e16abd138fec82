"""A scalar Matérn field, observed at points."""

from typing import Any

import physmle


class Matern(physmle.Model):
    """A scalar Matérn field."""

    sigma = physmle.Parameter(lambda data: data.spread, lower=0)
    length = physmle.Parameter(lambda data: data.length, lower=0)
    observed = ("value",)

    def outputs(self, mesh: Any) -> dict[str, Any]:
        return {"value": physmle.matern_field(mesh, sigma=self.sigma, length=self.length)}
