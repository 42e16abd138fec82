"""How often `loglik_error` holds: the HODLR engine against dense algebra, over the seeds of its probes."""

import argparse

import numpy as np

import physmle
from harness import header, paper_case, row

# The model, the number of values, and the tolerance.
CASES = (("wind", 1024, 0.01), ("wind", 1024, 1.0), ("adr", 1024, 0.01))


def main(seeds: int) -> None:
    header("model", "n", "`tol`", "runs in which it held", "median share used", "largest share used")
    for model, n, tolerance in CASES:
        case = paper_case(model, n, scattered=True)
        keywords = {"set": case.truth, "order": 0, **case.keywords}
        exact = physmle.evaluate(model, case.data, engine="dense", **keywords).loglik
        shares = []
        for seed in range(seeds):
            result = physmle.evaluate(model, case.data, engine="hodlr", tol=tolerance, seed=seed, **keywords)
            shares.append(abs(result.loglik - exact) / result.loglik_error)
        held = sum(share <= 1 for share in shares)
        row(model, n, tolerance, f"{held} of {seeds}", float(np.median(shares)), max(shares))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=300)
    main(parser.parse_args().seeds)
