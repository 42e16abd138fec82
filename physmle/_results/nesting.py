"""Decides whether one fit's model is a special case of another's, from all their settings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from physmle._messages.errors import InputError, argument, listing
from physmle._model.base import Plugin
from physmle._model.field_settings import OPTIONS
from physmle._numerics.formula import OPTION_FUNCTIONS, evaluate_formula, names_in
from physmle._observations.model import ObservationModel, observation_model
from physmle._observations.regression import independent_columns
from physmle._results.state import FitResult

_FUNCTIONS = {name: getattr(np, name) for name in OPTION_FUNCTIONS}


@dataclass(frozen=True)
class Nesting:
    """How a larger model extends a smaller one.

    Attributes:
        added: The parameters and coefficients that only the larger fit estimates.
        doubts: Warnings that the smaller model may not be a case of the larger, or lies on its edge.
    """

    added: list[str]
    doubts: list[str]


def estimated(fit: FitResult) -> list[str]:
    """Returns the parameters that a fit estimated. A result of `evaluate` took no steps, and so has none."""
    return fit.free if fit.steps is not None else []


def nesting_of(small: FitResult, large: FitResult) -> Nesting:
    """Compares the parameters, options and regressions of two fits to the same data.

    Raises:
        InputError: If the smaller model is not a case of the larger one.
    """
    added = [name for name in estimated(large) if name not in estimated(small)]
    changed = _changed_options(small, large)
    not_nested = _conflicting_parameters(small, large)
    at_edge = [name for name in added if _is_held_at_edge(name, small, large)]
    in_doubt = []
    for name, (in_small, in_large) in changed.items():
        extends = _extends(name, in_small, in_large, added, large)
        if extends is None:
            in_doubt.append(name)
        elif not extends:
            not_nested.append(f"option {name}")
    if small.model == large.model and small._state.outputs != large._state.outputs:
        not_nested.append("the outputs that the data measure")
    if not_nested:
        raise _refusal(f"they differ in {listing(dict.fromkeys(not_nested))}")
    added += _added_coefficients(small, large)
    if not added:
        raise _refusal("they estimate the same things")

    doubts = []
    if in_doubt or _models_differ(small, large):
        what = f"option {listing(in_doubt)}" if in_doubt else "model"
        doubts.append(f"the fits differ in their {what}; the test holds only if one is a case of the other")
    if at_edge:
        doubts.append(
            f"the smaller fit has {listing(at_edge)} at the edge of the range, so p is only a guide"
        )
    if bounded := _differently_bounded(small, large):
        doubts.append(
            f"the fits differ in the bounds of {listing(bounded)}, and the statistic may include that"
        )
    return Nesting(added, doubts)


def _refusal(reason: str) -> InputError:
    return InputError(f"neither fit is nested in the other: {reason}; compare their AIC instead")


def _values(fit: FitResult) -> dict[str, float]:
    """Returns the values of a fit's parameters, with the default smoothness if it has no parameter `nu`.

    That is 2 - d/2 in d dimensions.
    """
    values = {name: fit._state.values[name] for name in fit.parameters}
    plan = fit._state.meshes
    return ({"nu": 2 - (plan.focus.shape[1] - plan.spherical) / 2} if plan else {}) | values


def _bounds(fit: FitResult, name: str) -> tuple[float, float]:
    """Returns the bounds of a free parameter, which are infinite where the fit has recorded none."""
    lower, upper = fit._state.bounds.get(name, (None, None))
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _conflicting_parameters(small: FitResult, large: FitResult) -> list[str]:
    """Returns the parameters to which the larger model cannot give every value that the smaller one can."""
    names = [name for name in estimated(small) if name not in estimated(large)]
    in_large = _values(large)
    for name, value in _values(small).items():
        if name in estimated(large):
            lower, upper = _bounds(large, name)
            names += [] if lower <= value <= upper else [f"the bounds of {name}"]
        elif name in in_large and not math.isclose(value, in_large[name], rel_tol=1e-5):
            names.append(name)
    return names


def _is_held_at_edge(name: str, small: FitResult, large: FitResult) -> bool:
    """Returns whether the smaller model has a parameter at a bound of the larger one, or at infinity."""
    value = _values(small).get(name)
    if value is not None:
        return value in _bounds(large, name) or (name.startswith("noise") and not value)
    if name not in large._state.bounds:  # a fit from before format 4 has only the name to go by
        return name == "timescale" or name.startswith(("weight_", "sigma_"))
    # A model that lacks a parameter has it at zero. But it has a ratio of 1, and any length for a lost field.
    return _bounds(large, name)[0] == 0 and name != "ratio" and not name.startswith("length")


def _differently_bounded(small: FitResult, large: FitResult) -> list[str]:
    """Returns the parameters whose bounds differ between the fits, and may have held one of them back."""
    return [
        name
        for name in estimated(small)
        if name in small._state.bounds
        and name in large._state.bounds
        and _bounds(small, name) != _bounds(large, name)
        and None in (small.parameters[name].interval, large.parameters[name].interval)
    ]


def _changed_options(small: FitResult, large: FitResult) -> dict[str, tuple[Any, Any]]:
    """Returns both values of each option that differs. A field option that was not set has its default."""
    defaults = {name: option.default for name, option in OPTIONS.items()}
    in_small = defaults | small.options
    in_large = defaults | large.options
    changed = {
        name: (value, in_large[name])
        for name, value in in_small.items()
        if name in in_large and not np.array_equal(value, in_large[name])
    }
    for name, known in small._state.known_inputs.items():  # a file may have changed under the same name
        known_in_large = large._state.known_inputs.get(name, known)
        if not np.array_equal(known.values, known_in_large.values, equal_nan=True):
            changed[name] = (in_small.get(name), in_large.get(name))
    return changed


def _extends(option: str, in_small: Any, in_large: Any, added: list[str], large: FitResult) -> bool | None:
    """Returns whether an option's value in the larger fit includes that in the smaller; None if unknown."""
    if option == "anisotropy":
        return bool(in_large) and ("ratio" in added or _values(large).get("ratio") == 1)
    if option == "scales":
        weights = [f"weight_{number}" for number in range(int(in_small) + 1, int(in_large) + 1)]
        return bool(weights) and all(_may_vanish(name, added, large) for name in weights)
    if option == "in_time":
        return in_large == "ar1" and "timescale" in added and _may_vanish("timescale", added, large)
    if option == "barriers":
        return False
    if option in ("log_sigma", "log_length"):
        return _formula_extends(in_small.strip() or "0", in_large.strip() or "0", added)
    return None


def _may_vanish(name: str, added: list[str], large: FitResult) -> bool:
    """Returns whether the larger fit holds a parameter at zero, or lets it go there."""
    return _bounds(large, name)[0] <= 0 if name in added else _values(large).get(name) == 0


def _formula_extends(small: str, large: str, added: list[str]) -> bool | None:
    """Returns whether a formula is the smaller one when its new coefficients are zero; None if it is unclear.

    With no new coefficient, a formula that differs cannot include the other.
    """
    new = [name for name in names_in(large) if name in added and name not in names_in(small)]
    generator = np.random.default_rng(0)
    samples = {name: generator.uniform(0.5, 1.5, 5) for name in names_in(f"({small}) + ({large})")}
    samples |= dict.fromkeys(new, np.zeros(5))
    try:
        with np.errstate(all="ignore"):
            difference = evaluate_formula(f"({small}) - ({large})", samples.__getitem__, _FUNCTIONS)
    except InputError:
        return None
    if np.allclose(difference, 0):
        return True
    return None if new else False


def _models_differ(small: FitResult, large: FitResult) -> bool:
    """Returns whether two fits are of different plugins, even if those have one name."""
    states = (small._state, large._state)
    if small.model != large.model:
        return True
    if all(state.reference is None and isinstance(state.model, Plugin) for state in states):
        # A plugin file gives a new class whenever it is loaded, so the code is compared.
        codes = [
            getattr(getattr(state.model, "outputs", None), "__code__", type(state.model)) for state in states
        ]
        return codes[0] != codes[1]
    checksums = {(state.reference or {}).get("sha256") for state in states}
    return len(checksums - {None}) > 1


def _added_coefficients(small: FitResult, large: FitResult) -> list[str]:
    """Returns the coefficients by which the larger regression extends the smaller one.

    It compares the spaces that their columns span, so names, units and baselines do not matter.

    Raises:
        InputError: If the larger regression does not include the smaller, or differs from it under REML.
    """
    in_small, in_large = _observations(small), _observations(large)
    design = in_large.design
    embedded = np.linalg.lstsq(design, in_small.design)[0]
    outside = np.abs(in_small.design - design @ embedded).max(axis=0, initial=0) > 1e-5
    names = in_large.regression.names
    if outside.any():
        name = in_small.regression.names[outside.argmax()]
        raise _refusal(
            f"their covariates called {name} differ" if name in names else f"they differ in {name}"
        )
    if small.reml:
        # A restricted likelihood changes with the volume that the user's own columns span.
        volumes = [np.linalg.slogdet(part.regression.to_user)[1] for part in (in_small, in_large)]
        if len(names) > embedded.shape[1] or abs(volumes[0] - volumes[1]) > 1e-6:
            raise InputError(
                f"restricted likelihoods cannot compare regressions; fit both without {argument('reml')}"
            )
    new = [name for name in names if name not in in_small.regression.names]
    count = len(names) - embedded.shape[1]
    if len(new) == count:
        return new
    user_columns = np.linalg.inv(in_large.regression.to_user)
    kept, _ = independent_columns(np.hstack([embedded, user_columns]))
    return [names[index - embedded.shape[1]] for index in kept[embedded.shape[1] :]]


def _observations(fit: FitResult) -> ObservationModel:
    """Returns a fit's observations with their regression, which needs no model."""
    state = fit._state
    return observation_model(
        state.measurements,
        state.outputs,
        noise_parameters=["noise"] * len(state.outputs),
        vectors=[],
        mean=state.method.mean,
        transform=state.method.transform,
    )
