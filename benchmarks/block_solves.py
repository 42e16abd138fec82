"""The kernel against other sparse solvers, and its ordering against theirs, on one core.

CHOLMOD and PARDISO take part if `cvxopt` and `pypardiso` are installed.
"""

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.spatial import Delaunay
from threadpoolctl import threadpool_limits

import physmle  # noqa: F401 - starts MPI, which PETSc needs

# isort: split
from harness import header, row
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers import native
from physmle._solvers.multifrontal.factor import Analysis, Kind
from physmle._solvers.multifrontal.nested_dissection import FOR_INVERSES, FOR_SOLVES
from physmle._solvers.petsc.solver import PetscSolver, SolverOptions, petsc_matrix, set_direct

WIDTH = 64
MUMPS_ORDERINGS = {"METIS": 5, "Scotch": 3}


def mesh_matrix(side: int, is_regular: bool) -> tuple[SparseMatrix, Array]:
    """A definite matrix with the pattern of linear triangles."""
    points = np.reshape(np.meshgrid(*[np.arange(side, dtype=float)] * 2), (2, -1)).T.copy()
    if not is_regular:
        points += np.random.default_rng(0).uniform(-0.45, 0.45, points.shape)
    starts, neighbours = Delaunay(points + 1e-3 * points[:, ::-1] * is_regular).vertex_neighbor_vertices
    links = scipy.sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))
    edges = links.tocoo()
    links.data[np.linalg.norm(points[edges.row] - points[edges.col], axis=1) > 3] = (
        0  # slivers along the hull
    )
    links.eliminate_zeros()
    return (scipy.sparse.diags_array(links.sum(axis=1) + 0.1) - links).tocsr(), points


def shortest(works: dict[str, Callable[[], object]], repeats: int = 3) -> dict[str, float]:
    """They take turns, so that all meet the same machine."""
    seconds = dict.fromkeys(works, np.inf)
    for _ in range(repeats):
        for name, work in works.items():
            began = time.perf_counter()
            work()
            seconds[name] = min(seconds[name], time.perf_counter() - began)
    return seconds


def other_solvers(matrix: SparseMatrix, block: Array) -> dict[str, Callable[[], object]]:
    by_columns = np.asfortranarray(block)
    settings = {"MUMPS": {}, "MUMPS with METIS": {"mat_mumps_icntl_7": 5, "mat_mumps_icntl_27": 32}}
    solvers = {
        name: PetscSolver(matrix, SolverOptions("other_", own), True) for name, own in settings.items()
    }
    works: dict[str, Callable[[], object]] = {
        name: partial(solver.solve, by_columns) for name, solver in solvers.items()
    }
    if find_spec("cvxopt"):
        import cvxopt.cholmod

        entries = scipy.sparse.tril(matrix).tocoo()
        lower = cvxopt.spmatrix(entries.data, entries.row.tolist(), entries.col.tolist())
        factor = cvxopt.cholmod.symbolic(lower)
        cvxopt.cholmod.numeric(lower, factor)
        works["CHOLMOD"] = partial(cvxopt.cholmod.solve, factor, cvxopt.matrix(by_columns))
    if find_spec("pypardiso"):
        import pypardiso

        upper = scipy.sparse.csr_matrix(scipy.sparse.triu(matrix))
        pardiso = pypardiso.PyPardisoSolver(mtype=2)
        pardiso.factorize(upper)
        works["PARDISO"] = partial(pardiso.solve, upper, by_columns)
    return works


def solves() -> None:
    """In nanoseconds for each unknown and column. The peak is that of a large product of dense matrices."""
    square = np.ones((2000, 2000))
    for side in (128, 400):
        matrix, points = mesh_matrix(side, is_regular=True)
        block = np.random.default_rng(0).standard_normal((len(points), WIDTH))
        factor = Analysis(points, FOR_SOLVES).factor(matrix, Kind.CHOLESKY)
        assert np.allclose(matrix @ factor.solve(block), block)
        with threadpool_limits(1):
            works: dict[str, Callable[[], object]] = {
                "kernel": partial(factor.solve, block),
                **other_solvers(matrix, block),
            }
        with threadpool_limits(1):  # the other solvers have loaded further libraries
            seconds = shortest(works | {"peak": lambda: square @ square})
        peak = 2 * len(square) ** 3 / seconds.pop("peak")
        fronts = factor.schedule.dissection
        flops = 4 * WIDTH * (fronts.own_counts * (fronts.own_counts / 2 + fronts.later_counts)).sum()
        header("unknowns", *seconds, "MUMPS / kernel", f"share of the peak ({native.instructions()})")
        times = [1e9 * value / block.size for value in seconds.values()]
        row(
            len(points),
            *times,
            seconds["MUMPS"] / seconds["kernel"],
            f"{flops / seconds['kernel'] / peak:.0%}",
        )


def orderings() -> None:
    """The Gflop of the Cholesky factor of a field's precision, and the seconds of analysis and factor."""
    from petsc4py import PETSc

    header(
        "mesh of 160,000 nodes",
        *(f"{name}, {unit}" for name in ["ours", *MUMPS_ORDERINGS] for unit in ("Gflop", "s")),
    )
    for is_regular in (True, False):
        matrix, points = mesh_matrix(400, is_regular)
        precision = (matrix @ matrix).tocsr()
        began = time.perf_counter()
        factor = Analysis(points, FOR_INVERSES).factor(precision, Kind.CHOLESKY)
        cells = [factor.schedule.dissection.flops.sum() / 1e9, time.perf_counter() - began]
        for code in MUMPS_ORDERINGS.values():
            ksp = PETSc.KSP().create(PETSc.COMM_SELF)
            operator = petsc_matrix(precision)
            operator.setOption(PETSc.Mat.Option.SPD, True)
            ksp.setOperators(operator)
            set_direct(ksp, definite=True)
            ksp.pc.setFactorSetUpSolverType()
            ksp.pc.getFactorMatrix().setMumpsIcntl(7, code)
            began = time.perf_counter()
            ksp.setUp()
            cells += [ksp.pc.getFactorMatrix().getMumpsRinfog(1) / 1e9, time.perf_counter() - began]
        row("regular" if is_regular else "irregular", *cells)


if __name__ == "__main__":
    solves()
    with threadpool_limits(1):
        orderings()
