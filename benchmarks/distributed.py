"""A 3-D model on a distributed mesh: its memory and time by ranks and by nodes, and the largest that fits.

Times are processor seconds. A rank that waits sleeps, so that ranks may outnumber cores.
"""

import argparse
import os
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import physmle
from harness import Run, header, job, row
from physmle._api.context import public_call
from physmle._covariance.discretised import Solving
from physmle._engines.costs import Workload
from physmle._engines.kinds import DENSE
from physmle._fem.discretisation import FiniteElementModel
from physmle._mesh.plan import MeshPlan
from physmle._observations.sites import Sites
from physmle._runtime.team import current_team

# isort: split
import ufl
from dolfinx import fem
from mpi4py import MPI

TRUTH = {"sigma": 0.3, "length": 0.15, "noise": 0.005}


class Cube(physmle.Model):
    """Darcy flow through a cube with a log-normal conductivity."""

    sigma = physmle.Parameter(0.5, lower=0)
    length = physmle.Parameter(0.1, lower=0)
    domain = ((0, 0, 0), (1, 1, 1))

    def outputs(self, mesh: Any) -> dict[str, Any]:
        z = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        h, w = fem.Function(z.function_space), ufl.TestFunction(z.function_space)
        held = [physmle.dirichlet(h.function_space, *pair) for pair in ((1.0, "left"), (0.0, "right"))]
        return {"head": physmle.solve(ufl.exp(z) * ufl.dot(ufl.grad(h), ufl.grad(w)) * ufl.dx, h, held)}


def heads(count: int) -> pd.DataFrame:
    wells = pd.DataFrame(np.random.default_rng(1).random((count, 3)), columns=["x", "y", "z"])
    return physmle.simulate(Cube, wells, set=TRUTH, cell_size=1 / 8, comm=MPI.COMM_SELF).to_frame()


def evaluated(side: int, count: int, **keywords: Any) -> dict[str, Any]:
    """One evaluation with its score, on a cube with so many nodes along a side."""
    data = heads(count)  # it also loads all libraries, which count as part of the bare interpreter
    bare = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    began = time.process_time()
    fit = physmle.evaluate(Cube, data, set=TRUTH, cell_size=1 / (side - 1), order=1, **keywords)
    seconds = max(MPI.COMM_WORLD.allgather(time.process_time() - began))
    return fit.to_dict() | {"processor_seconds": seconds, "bare": bare}


def one_product(side: int) -> tuple[dict[str, float], float]:
    """The seconds for each column of a block of 16, once the solvers are set up."""
    plan = MeshPlan(
        np.zeros((1, 3)), 1 / (side - 1), 1.0, True, has_pde=True, region=np.array(Cube.domain, float)
    )
    model = FiniteElementModel(Cube(), plan, Solving(is_iterative=True))
    wells = np.random.default_rng(1).random((16, 3))
    with public_call(current_team()):
        signal = model.process(Sites(wells, np.full(16, "head"), None, np.arange(16))).at(TRUTH)
        signal.apply(np.eye(16, 1))
        began = time.process_time()
        signal.apply(np.eye(16))
        return model.mesh_facts(TRUTH), (time.process_time() - began) / 16


def workload(nodes: int, field_nodes: int, count: int, ranks_per_solve: int) -> Workload:
    sizes: dict[str, Any] = {
        "unknowns_per_product": 2 * (nodes + field_nodes),
        "factored_unknowns": field_nodes + 2 * nodes,
        "states": nodes,
    }
    return Workload(
        (count,), 3, 3, mesh_dimension=3, solving=Solving(ranks_per_solve, is_iterative=True), **sizes
    )


def modelled(run: Run, ranks: int, ranks_per_solve: int) -> list[float]:
    mesh = run.result["mesh"]
    model = DENSE.cost(workload(mesh["nodes"], mesh["field_nodes"], run.result["n"], ranks_per_solve), ranks)
    return [model.seconds, model.memory / 1e9]


def ranks() -> None:
    """300,763 nodes and 16 observations. The baseline is two one-rank jobs side by side."""
    with ThreadPoolExecutor(2) as pool:
        alone, _ = pool.map(lambda _: job(1, evaluated, 67, 16, solver="iterative"), range(2))
    header(
        "ranks",
        "s",
        "against 1",
        "GB",
        "bare, GB",
        "beyond that, against 1",
        "model, s",
        "model, GB",
        "gap in `loglik`",
        "`loglik_error`",
    )
    for count in (1, 2, 4):
        run = (
            alone if count == 1 else job(count, evaluated, 67, 16, solver="iterative", ranks_per_solve=count)
        )
        found, first = run.result, alone.result
        row(
            count,
            found["processor_seconds"],
            found["processor_seconds"] / first["processor_seconds"],
            run.memory,
            found["bare"],
            (run.memory - found["bare"]) / (alone.memory - first["bare"]),
            *modelled(run, count, count),
            abs(found["loglik"] - first["loglik"]),
            found["loglik_error"],
        )


def nodes() -> None:
    """One product with K, on one rank."""
    header("nodes", "of the field", "seconds", "against the first")
    times = []
    for side in (46, 100):
        mesh, seconds = job(1, one_product, side).result
        times.append(seconds)
        row(mesh["nodes"], mesh["field_nodes"], seconds, seconds / times[0])


def largest() -> None:
    """2,000,376 unknowns in the PDE and 100 observations, with all choices left to physmle."""
    run = job(2, evaluated, 126, 100, max_memory=20, progress=True)
    found = run.result
    size = 2 if "distributed" in found["solving"] else 1
    header(
        "nodes",
        "of the field",
        "solves",
        "s",
        "GB a rank",
        "model, s",
        "model, GB",
        "`loglik_error`",
        "score",
    )
    score = ", ".join(f"{value:.4g}" for value in found["score"])
    sizes = found["mesh"]["nodes"], found["mesh"]["field_nodes"]
    row(
        *sizes,
        found["solving"],
        found["seconds"],
        run.memory,
        *modelled(run, 2, size),
        found["loglik_error"],
        score,
    )


def projection() -> None:
    """The cost model alone: 100 million unknowns and 100 observations, on 1,024 ranks."""
    header("ranks a solve", "seconds", "GB sent", "messages", "GB a rank")
    work = workload(10**8, 115 * 10**6, 100, 1)
    for size in (256, 1024):
        model = DENSE.cost(replace(work, solving=Solving(size, is_iterative=True)), 1024)
        row(size, round(model.seconds), model.sent / 1e9, round(model.messages), model.memory / 1e9)


def long_message() -> float:
    """Trades blocks of 2.4 GiB, which no one MPI message with a 32-bit count of bytes could hold."""
    team = current_team()
    rows = np.full((2**20, 310), team.rank + 1.0)
    assert team.stack(rows[: len(rows) * team.rank]).min() == 2
    assert team.once(lambda: rows).max() == 1
    return float(team.sum(rows).min())


def messages() -> None:
    print("The sum of a block of ones and a block of twos, each of 2.4 GiB, is", job(2, long_message).result)


if __name__ == "__main__":
    os.environ.update(MPIR_CVAR_CH4_PROGRESS_THROTTLE="1", OMPI_MCA_mpi_yield_when_idle="1")
    studies = {study.__name__: study for study in (ranks, nodes, largest, projection, messages)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    for name in parser.parse_args().studies:
        studies[name]()
