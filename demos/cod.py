"""
Pacific cod
===========

Fits the catches of Pacific cod as sdmTMB's reference pages do, on the same mesh. The model is::

    present ~ Bernoulli(expit(β_year + ω)),    density ~ Tweedie(exp(β_year + ω + ε_year))

ω is a Matérn field, and each ε is an independent one of the same length. Lengths are in km.

Run it with::

    python demos/cod.py pcod.csv pcod_mesh_2011.msh
"""

import argparse
from typing import Any

import pandas as pd

import physmle
from scoring import say
from showing import run


class Yearly(physmle.Model):
    """A lasting field, and a new one in each year."""

    sigma = physmle.Parameter(2.0, lower=0)
    sigma_yearly = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(10.0, lower=0)

    def outputs(self, mesh: Any) -> dict[str, Any]:
        lasting = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        yearly = physmle.matern_field(mesh, sigma=self.sigma_yearly, length=self.length, in_time="white")
        return {"density": lasting + yearly}


def fit_both(catches: str, mesh: str) -> tuple[physmle.Fit, physmle.Fit]:
    table = pd.read_csv(catches).query("year >= 2011")
    table = table.assign(survey="in_" + table["year"].astype(str))
    keywords: dict[str, Any] = {"coords": "x_km, y_km", "covariates": "survey", "mesh": mesh, "tol": 1e-3}
    keywords |= {"options": {"lumped_mass": True}, "mesh_error": "off"}
    presence = physmle.fit(
        "matern", table.drop(columns="year"), values="present", family="binomial", **keywords
    )
    density = physmle.fit(
        Yearly, table, values="density_kg_per_km2", time="year", family="tweedie", **keywords
    )
    return presence, density


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("catches")
    parser.add_argument("mesh")
    given = parser.parse_args()
    presence, density = fit_both(given.catches, given.mesh)
    say(presence)
    say("\nsdmTMB has a log-likelihood of -564.495, a range of 48.45 and a sigma of 1.84\n")
    say(density)
    say("\nsdmTMB has -3007.552, a range of 13.31, sigmas of 3.16 and 1.79, dispersion 14.83 and power 1.57")
    return 0 if presence.converged and density.converged else 1


if __name__ == "__main__":
    run(main)
