"""The `check_mesh` option: how far the estimates would shift if every cell of the fit's meshes were halved.

It uses accurate derivatives on exactly those meshes. The extrapolation in `mesh_error` is a separate
computation: it uses rough derivatives, and may shift the meshes or leave out the finer one.
"""

from collections.abc import Mapping

import numpy as np

from physmle._engines.interface import Effort
from physmle._inference.likelihood.iterates import Iterate, evaluate_at
from physmle._inference.problem import Problem


def mesh_shifts(
    problem: Problem, best: Iterate, free: list[str], errors: Mapping[str, float]
) -> dict[str, float]:
    """Returns how far each estimate would shift if all cells were halved, in standard errors. Collective.

    It takes one step of Fisher scoring on the refined meshes, from the fit's maximum `best`. `free` names the
    entries of that maximum's score. Only the parameters with a standard error in `errors` move.
    """
    plan = problem.discretised.plan
    assert plan is not None and best.derivatives is not None
    names = list(errors)
    refined = problem.with_meshes(plan.refined())
    fine = evaluate_at(refined.likelihood, best.values, names, problem.method.tol, Effort.FULL).derivatives
    assert fine is not None
    units = np.array(list(errors.values()), dtype=float)
    score_change = fine.score - best.derivatives.score[[free.index(name) for name in names]]
    shifts = np.linalg.solve(fine.fisher * np.outer(units, units), score_change * units)
    return dict(zip(names, shifts.tolist(), strict=True))
