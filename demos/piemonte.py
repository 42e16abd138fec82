"""
Dust in Piemonte
================

Fits daily PM10 as a field that is AR(1) in time, and scores the validation stations. The model is::

    log PM10 = a regression on eight covariates + a Matérn field + noise

Cameletti, Lindgren, Simpson and Rue (2013) found a lag-one correlation of 0.96, a range of 275 km, and an
RMSE of 0.533.

Run it with::

    mpirun -n 2 python demos/piemonte.py Piemonte_data_byday.csv Piemonte_data_byday_validation.csv
"""

import argparse
import math
from typing import Any

import numpy as np
import pandas as pd

import physmle
from scoring import print_scores, say, scores
from showing import run

MODEL: dict[str, Any] = {
    "values": "PM10",
    "transform": "log",
    "covariates": "A,UTMX,UTMY,WS,TEMP,HMIX,PREC,EMI",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("validation")
    given = parser.parse_args()

    fit = physmle.fit("matern", given.data, time="Date", options={"in_time": "ar1"}, **MODEL)
    say(fit)
    correlation = math.exp(-1 / fit.parameters["timescale"].value)
    practical_range = math.sqrt(8) * fit.parameters["length"].value
    say(f"\nthe lag-one correlation is {correlation:.3f}, and the range {practical_range:.0f} km")

    independent = physmle.fit("matern", given.data, replicate="Date", **MODEL)
    held = pd.read_csv(given.validation).dropna()
    by_model = {}
    for name, own in {"AR(1) in time": fit, "independent days": independent}.items():
        found = own.predict(held, with_noise=True)
        by_model[name] = scores(np.log(held["PM10"]), found["log_PM10_mean"], found["log_PM10_sd"])
    print_scores("log PM10 at the validation stations", by_model)
    return 0 if fit.converged else 1


if __name__ == "__main__":
    run(main)
