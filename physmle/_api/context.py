"""The state in which each public call runs. All of it is undone when the call ends."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from physmle._messages.progress import reporting
from physmle._runtime.heap import reusing_memory
from physmle._runtime.startup import require_fenics
from physmle._runtime.team import Team, working_as
from physmle._runtime.threads import limit_new_libraries, one_thread


@contextmanager
def public_call(
    team: Team, progress: bool | None = None, petsc: str | Mapping[str, Any] = "", ranks_per_solve: int = 1
) -> Iterator[None]:
    """Makes `team` the current one, keeps BLAS to one thread, and applies the user's PETSc options."""
    with ExitStack() as stack:
        stack.enter_context(working_as(team, ranks_per_solve))
        stack.enter_context(reporting(team.rank == 0, progress))
        stack.enter_context(one_thread())
        stack.enter_context(reusing_memory())
        if petsc:
            require_fenics()
            limit_new_libraries()
            from physmle._solvers.petsc.solver import petsc_options

            stack.enter_context(petsc_options(petsc))
        yield
