"""Leave-one-out cross-validation, without refitting."""

import numpy as np

from physmle._inference.likelihood.gaussian import Evaluation
from physmle._numerics.arrays import Array


def leave_one_out(evaluation: Evaluation) -> tuple[Array, Array]:
    """Returns each observation less its prediction from all the others, and that error's standard deviation.

    With Π = K⁻¹ - Z (Xᵀ Z)⁻¹ Zᵀ and Z = K⁻¹ X, they are (Π y)_i / Π_ii and Π_ii^-½ :cite:p:`dubrule`. Both
    are NaN for an observation that alone decides a coefficient. Collective.
    """
    solved = evaluation.solved_design
    precision = -np.einsum("na,ab,nb->n", solved, evaluation.coefficient_covariance, solved)
    for group in evaluation.groups:
        diagonal = group.factor.inverse_diagonal()[:, None]
        precision[group.members] += diagonal
        is_undetermined = precision[group.members] < 1e-9 * diagonal
        precision[group.members[is_undetermined]] = np.nan
    return evaluation.weights / precision, 1 / np.sqrt(precision)
