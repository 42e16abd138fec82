"""Leave-one-out cross-validation, without refitting."""

import numpy as np

from physmle._inference.likelihood.gaussian import Evaluation
from physmle._numerics.arrays import Array


def leave_one_out(evaluation: Evaluation) -> tuple[Array, Array]:
    """Returns each observation less its prediction from all the others, and that error's standard deviation.

    With Π = K⁻¹ - Z (Xᵀ Z)⁻¹ Zᵀ and Z = K⁻¹ X, they are (Π y)_i / Π_ii and Π_ii^-½ :cite:p:`dubrule`. Both
    are NaN for an observation that alone decides a coefficient. Collective.
    """
    diagonal, precision = evaluation.inverse_diagonals()
    precision[precision < 1e-9 * diagonal] = np.nan
    return evaluation.weights / precision, 1 / np.sqrt(precision)
