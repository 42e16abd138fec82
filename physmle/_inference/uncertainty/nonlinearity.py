"""Measures what is lost by linearising a nonlinear model at the prior mean of its fields."""

import math

import numpy as np

from physmle._covariance.operator import LinearisedSignal
from physmle._inference.prediction.posterior import Posterior
from physmle._messages.errors import NumericalError, argument
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._runtime.team import current_team

_NONLINEAR_DRAWS = 4
# What a linearisation may leave out, as a share of the variance in the directions that the data see.
_UNMODELLED_VARIANCE = 0.2


def measure_nonlinearity(posterior: Posterior) -> tuple[float | None, list[Notice]]:
    """Returns the RMS gap between nonlinear draws and their linearisations, and any warning. Collective.

    The gap is in units of the noise. It is None for a model that is linear or is linearised at the mode, and
    infinite if a draw cannot be solved. There is a warning if the gap matters beside the covariance.
    """
    problem = posterior.problem
    values = posterior.values
    if problem.process.is_linear or problem.method.linearise == "mode":
        return None, []
    signal = problem.process.at(values)
    assert isinstance(signal, LinearisedSignal)

    def draw_gaps(numbers: Array) -> Array:
        """Returns the full outputs less the linearised ones, with a column for each numbered draw."""
        generators = [
            np.random.default_rng([problem.method.seed, Stream.NONLINEARITY, int(number)])
            for number in numbers[0]
        ]
        if not generators:
            return np.zeros((len(signal.mean), 0))
        fields = signal.draw_fields(generators)
        linearised = signal.mean[:, None] + signal.tangent(fields, len(generators))
        full = [signal.nonlinear_outputs(fields, column) for column in range(len(generators))]
        return np.column_stack(full) - linearised

    try:
        gaps = current_team().map_columns(draw_gaps, np.arange(_NONLINEAR_DRAWS, dtype=float)[None])
    except NumericalError as error:
        reason = f"the full model cannot be solved for a draw of its inputs ({error})"
        return math.inf, [
            Notice(
                Code.NONLINEAR,
                f"the linearisation does not hold: {reason}; try {argument('linearise', 'mode')}",
            )
        ]
    observed = np.column_stack([problem.observations.observe(gap) for gap in gaps.T])
    ratio = float(np.sqrt(np.mean(observed**2 / np.maximum(posterior.noise_variances(), 1e-300)[:, None])))
    if ratio < 0.5:
        return ratio, []
    # A gap of many times the noise does no harm if the linearised covariance has room for it.
    evaluation = problem.likelihood.at(values, max(problem.method.tol, 0.15), rough=True)
    unmodelled = float(np.mean(observed * evaluation.solve(observed)[0]))
    text = (
        "the linearisation is poor: full nonlinear draws differ from their linearised twins by "
        f"{math.sqrt(max(unmodelled, 0)):.2g} of the model's own standard deviations, so estimates may be "
        f"biased; use {argument('linearise', 'mode')}"
    )
    return ratio, [Notice(Code.NONLINEAR, text)] if unmodelled > _UNMODELLED_VARIANCE else []
