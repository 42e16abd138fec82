"""One field that is measured in three ways, so that each can have its own family."""

import physmle


class Samples(physmle.Model):
    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.3, lower=0)

    def outputs(self, mesh):
        field = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        return {"level": field, "count": 0.8 * field, "positives": 1.2 * field}
