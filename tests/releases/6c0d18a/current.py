"""A plugin file whose outputs are called u and v, with a hidden pair that follows the same convention."""

import physmle


class Current(physmle.Model):
    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(lambda data: data.extent / 4, lower=0)
    share = physmle.Option(0.5)
    observed = ("u", "v")

    def outputs(self, mesh):
        a, b = physmle.matern_field(mesh, sigma=(self.sigma, 2 * self.sigma), length=self.length)
        return {"u": a + self.share * b, "v": b, "u_first": a, "v_first": 0.1 * a}
