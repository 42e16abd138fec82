"""george's HODLR beside ours, on a Matérn 3/2 kernel in the plane, on one core. Needs the extra `benchmarks`.

george reads single entries of the kernel. A black box gives only products, here with the stored matrix.
"""

import argparse
import time

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import physmle
from harness import header, row

LENGTH = 0.1
NOISE = 0.2


class Matern32(physmle.BlackBox):
    matrix: np.ndarray | None = None

    def covariance(self, points: np.ndarray, block: np.ndarray) -> np.ndarray:
        if self.matrix is None:
            self.matrix = kernel(points)
        return self.matrix @ block


def kernel(points: np.ndarray) -> np.ndarray:
    distance = cdist(points / LENGTH, points / LENGTH)
    return (1 + distance) * np.exp(-distance)


def main() -> None:
    import george

    from physmle._hodlr.tree import Tree
    from physmle._runtime.team import ALONE

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=8192)
    n = parser.parse_args().n
    generator = np.random.default_rng(0)
    points = generator.uniform(0, 1, (n, 2))
    points = points[
        Tree(points, ALONE).order
    ]  # george takes the points as they come, so give it a good order
    began = time.perf_counter()
    lower = scipy.linalg.cholesky(kernel(points) + NOISE**2 * np.eye(n), lower=True)
    white = generator.standard_normal(n)
    seconds = {"dense Cholesky": time.perf_counter() - began}
    y = lower @ white
    exact = -np.log(np.diagonal(lower)).sum() - (white @ white + n * np.log(2 * np.pi)) / 2

    header("method", "seconds", "log-likelihood error", "stated error")
    row("dense Cholesky", seconds["dense Cholesky"], 0, "")
    ours = physmle.evaluate(Matern32, (points, y), set={"noise": NOISE}, mean="none", engine="hodlr", order=0)
    seconds["physmle, tol 0.01"] = ours.seconds
    row("physmle, tol 0.01", ours.seconds, abs(ours.loglik - exact), ours.loglik_error)
    for tolerance in (0.1, 1e-4, 1e-8):
        began = time.perf_counter()
        process = george.GP(
            george.kernels.Matern32Kernel(3 * LENGTH**2, ndim=2), solver=george.HODLRSolver, tol=tolerance
        )
        process.compute(points, NOISE)
        value = process.log_likelihood(y, quiet=True)
        name = f"george, tol {tolerance:g}"
        seconds[name] = time.perf_counter() - began
        row(name, seconds[name], float(abs(value - exact)), "none")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
