"""The state in which each public call runs."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

from physmle._parallel import blas_threads, world


def fem() -> Any:
    """Imported late, so that a black box needs no FEniCSx."""
    from physmle._fem import discretisation

    return discretisation


@contextmanager
def working(petsc: str | Mapping[str, Any] = "", ranks_per_solve: int = 1) -> Iterator[None]:
    """Surrounds each public call: BLAS keeps to one thread a rank, and the PETSc options hold."""
    before, world().ranks_per_solve = world().ranks_per_solve, ranks_per_solve
    try:
        with blas_threads(), fem().petsc_options(petsc) if petsc else nullcontext():
            yield
    finally:
        world().ranks_per_solve = before
