"""log det K for adr, against the randomised low-rank Hessian of hIPPYlib (Villa, Petra and Ghattas, 2021).

The baseline is that method, written plainly on dolfinx and MUMPS. With F the map from white noise to the
data in units of the noise, log det K = n log σ² + Σ log(1 + λ), where λ are the eigenvalues of FᵀF. They come
from two passes over a random sample. The baseline is told the rank that is enough, and solves in blocks.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import physmle

# isort: split
import dolfinx
import dolfinx.io
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import dot, dx, grad

from harness import header, row
from physmle._numerics.arrays import Array
from physmle._solvers.petsc.solver import PetscSolver, SolverOptions

CELLS = 63
OVERSAMPLING = 10
# In log det K: twice the default tolerance of the log-likelihood.
ACCURACY = 0.02


def square() -> dolfinx.mesh.Mesh:
    return dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(-5, -5), (5, 5)], (CELLS, CELLS))


def hessian_logdet(nodes: Array, noise: float, rank: int) -> float:
    """For data at some nodes, and a field whose sigma and length are 1."""
    mesh = square()
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    velocity = ufl.SpatialCoordinate(mesh) + ufl.as_vector([5, 5])
    forms = [
        u * w * dx,
        (u * w + dot(grad(u), grad(w))) * dx,
        (0.1 * dot(grad(u), grad(w)) + (dot(velocity, grad(u)) + 0.5 * u) * w) * dx,
    ]
    mass, prior, operator = (
        scipy.sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy()) for form in forms
    )
    smoother = PetscSolver(prior, SolverOptions("baseline_"), definite=True)
    solver = PetscSolver(operator, SolverOptions("baseline_"))
    root = np.sqrt(4 * np.pi * mass.sum(axis=1))[:, None] / noise
    is_observed = np.isin(np.arange(len(root)), nodes)[:, None]

    def hessian(block: Array) -> Array:
        data = is_observed * solver.solve(mass @ smoother.solve(root * block))
        return root * smoother.solve(mass @ solver.solve(data, transposed=True))

    sample = np.random.default_rng(0).standard_normal((len(root), min(rank + OVERSAMPLING, len(root))))
    basis = np.linalg.qr(hessian(sample))[0]
    return len(nodes) * np.log(noise**2) + np.log1p(np.linalg.eigvalsh(basis.T @ hessian(basis))).sum()


def our_logdet(path: Path, points: Array, noise: float, engine: str) -> tuple[float, physmle.Fit]:
    """With no mean and data of zero, the log-likelihood has no other term."""
    options = {"source_mean": "0", "stabilization": "none"}
    values = {"sigma": 1, "length": 1, "diffusivity": 0.1, "noise": noise}
    data = (points, np.zeros(len(points)))
    found = physmle.evaluate(
        "adr",
        data,
        mesh=path,
        field_mesh=path,
        options=options,
        fix=values,
        mean="none",
        engine=engine,
        order=0,
    )
    return -2 * found.loglik - len(points) * np.log(2 * np.pi), found


def main(path: Path) -> None:
    mesh = square()
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w", dolfinx.io.XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(mesh)
    points = fem.functionspace(mesh, ("Lagrange", 1)).tabulate_dof_coordinates()[:, :2]
    header(
        "values", "noise", "its rank", "low-rank Hessian, s", "`hodlr`, s", "`auto`, s", "Hessian / `auto`"
    )
    for count, noise in ((100, 0.1), (len(points), 10.0), (len(points), 0.1)):
        nodes = np.random.default_rng(0).permutation(len(points))[:count]
        exact, _ = our_logdet(path, points[nodes], noise, "sparse")
        for rank in (25, 50, 100, 200, 400, 800, 1600, 3200, len(points)):
            began = time.perf_counter()
            error = abs(hessian_logdet(nodes, noise, rank) - exact)
            seconds = time.perf_counter() - began
            if error < ACCURACY:
                break
        ours = [our_logdet(path, points[nodes], noise, engine) for engine in ("hodlr", "auto")]
        assert error < ACCURACY and all(abs(logdet - exact) < ACCURACY for logdet, _ in ours)
        tree, auto = (found for _, found in ours)
        row(
            count,
            noise,
            rank,
            seconds,
            tree.seconds,
            f"{auto.seconds:.2g} ({auto.engine})",
            seconds / auto.seconds,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        main(Path(folder) / "square.xdmf")
