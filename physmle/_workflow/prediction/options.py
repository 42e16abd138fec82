"""Checks and holds the keywords of `predict`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from physmle._inference.prediction.targets import Sampling
from physmle._messages.errors import InputError, argument
from physmle._messages.keywords import Names, listed, number, whole_number
from physmle._workflow.settings import checked_settings

_MOST_DRAWS = 100_000


@dataclass(frozen=True)
class PredictOptions:
    """What to predict, and how.

    Each attribute is a keyword of `predict`, and is documented there; `sampling` holds `samples` and `seed`.
    For `engine` and the attributes after it, None stands for the fit's setting.
    """

    grid: int | Sequence[int] | None = None
    on_mesh: bool = False
    outputs: Names = None
    at: Mapping[str, Any] = field(default_factory=dict)
    with_noise: bool = False
    within_cells: bool | None = None
    one_step_ahead: bool = False
    total: str | float | None = None
    by: Sequence[str] = ()
    parameter_uncertainty: bool | None = None
    quantiles: Sequence[float] = ()
    above: Sequence[float] = ()
    draws: int = 0
    sampling: Sampling = Sampling()
    engine: str | None = None
    tol: float | None = None
    ranks_per_solve: int | None = None
    solver: str | None = None
    max_memory: float | None = None  # in bytes


def checked_options(keywords: Mapping[str, Any]) -> PredictOptions:
    """Checks the options among the arguments of `predict`, and returns them."""
    computation_keywords = ("engine", "tol", "ranks_per_solve", "solver", "max_memory")
    settings = checked_settings({name: keywords[name] for name in computation_keywords})
    samples = keywords["samples"]
    sampling = Sampling(
        samples=None if samples is None else whole_number("samples", samples, 2),
        seed=whole_number("seed", keywords["seed"], 0),
    )
    if (keywords["points"] is not None) + (keywords["grid"] is not None) + bool(keywords["on_mesh"]) > 1:
        raise InputError(say_where())
    return PredictOptions(
        grid=keywords["grid"],
        on_mesh=bool(keywords["on_mesh"]),
        outputs=keywords["outputs"],
        at=keywords["at"] or {},
        with_noise=bool(keywords["with_noise"]),
        within_cells=_switch(keywords["within_cells"]),
        one_step_ahead=bool(keywords["one_step_ahead"]),
        total=_total(keywords),
        by=listed(keywords["by"]),
        parameter_uncertainty=_switch(keywords["parameter_uncertainty"]),
        quantiles=_probabilities(keywords["quantiles"]),
        above=_numbers("above", keywords["above"]),
        draws=whole_number("draws", keywords["draws"], 0, _MOST_DRAWS),
        sampling=sampling,
        **{name: getattr(settings, name) for name in computation_keywords if keywords[name] is not None},
    )


def _switch(value: Any) -> bool | None:
    """Returns whether a keyword is on or off; None if its default is to be decided later."""
    return None if value is None else bool(value)


def say_where() -> str:
    """Returns the message for a call that names no places, or several kinds of them."""
    return (
        f"say where to predict with one of {argument('points')}, {argument('grid')} and {argument('on_mesh')}"
    )


def _total(keywords: Mapping[str, Any]) -> str | float | None:
    """Returns the name of the column of weights, or the one weight; None if no total is wanted."""
    total = keywords["total"]
    if total is None or total is False:
        if listed(keywords["by"]):
            raise InputError(f"{argument('by')} groups the rows of a total, so it needs {argument('total')}")
        return None
    if isinstance(total, str):
        return total
    if np.ndim(total):
        raise InputError(f"{argument('total')} takes one number, or the name of a column of the points")
    return number(argument("total"), total)


def _probabilities(quantiles: Any) -> list[float]:
    probabilities = _numbers("quantiles", listed(quantiles) if isinstance(quantiles, str) else quantiles)
    for probability in probabilities:
        if not 0 < probability < 1:
            raise InputError(
                f"{argument('quantiles')} are probabilities between 0 and 1, such as 0.975, and not "
                f"{probability:g}"
            )
    return probabilities


def _numbers(keyword: str, value: Any) -> list[float]:
    """Returns a keyword's value, which is None, one number or several, as a list of finite floats."""
    entries = np.atleast_1d(() if value is None else value).tolist()
    return [number(argument(keyword), entry) for entry in entries]
