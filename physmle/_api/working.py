"""The state in which each public call runs."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

from physmle._parallel import blas_threads, world

_calls: list[ExitStack] = []


def fem() -> Any:
    """Imported late, so that a black box needs no FEniCSx."""
    from physmle._fem import discretisation

    if _calls:  # PETSc may have brought thread pools of its own
        _calls[-1].enter_context(blas_threads())
    return discretisation


@contextmanager
def working(petsc: str | Mapping[str, Any] = "", ranks_per_solve: int = 1) -> Iterator[None]:
    """Surrounds each public call: BLAS keeps to one thread a rank, and the PETSc options hold."""
    before, world().ranks_per_solve = world().ranks_per_solve, ranks_per_solve
    _calls.append(ExitStack())
    try:
        with blas_threads(), _calls[-1], fem().petsc_options(petsc) if petsc else nullcontext():
            yield
    finally:
        _calls.pop()
        world().ranks_per_solve = before
