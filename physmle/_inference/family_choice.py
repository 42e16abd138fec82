"""Gives each output its family, and the model the parameters that those need."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from physmle._messages.errors import InputError, argument, listing, unknown
from physmle._messages.keywords import listed
from physmle._model.base import Plugin, SomePlugin, noise_parameter
from physmle._model.declarations import Parameter
from physmle._observations.families import FAMILIES
from physmle._observations.measurements import Measurements
from physmle._observations.responses import OutputFamily


def family_names(requested: Any, columns: Sequence[str], outputs: Sequence[str]) -> list[str]:
    """Returns the name of each value column's family, or an empty list if all are Gaussian.

    Args:
        requested: The user's `family`: one name, a list in the columns' order, or names by column or output,
            also as `"a=poisson"`.
        columns: The names of the value columns.
        outputs: The model's output for each column.
    """
    words = [] if isinstance(requested, Mapping) else listed(requested)
    if isinstance(requested, Mapping) or any("=" in word for word in words):
        pairs = (
            requested.items()
            if isinstance(requested, Mapping)
            else (word.partition("=")[::2] for word in words)
        )
        positions = {name: index for names in (outputs, columns) for index, name in enumerate(names)}
        words = ["gaussian"] * len(columns)
        for name, family in pairs:
            if name.strip() not in positions:
                raise unknown("value column", name, positions)
            words[positions[name.strip()]] = family
    if len(words) not in (0, 1, len(columns)):
        raise InputError(f"{argument('family')} needs one name, or one for each of {listing(columns)}")
    names = [str(word).strip().lower().replace("_", "-") for word in words]
    for name in names:
        if name not in FAMILIES:
            raise unknown("family", name, FAMILIES)
    return names * (len(columns) // len(names)) if set(names) - {"gaussian"} else []


def output_families(model: Plugin, outputs: Sequence[str], names: Sequence[str]) -> list[OutputFamily]:
    """Returns each output's family, with the names that the family's parameters have in the model.

    `names` has a family for each output, or is empty if all are Gaussian. A parameter's name ends in its
    output's if several families have it, and begins with `family_` if the model already uses it.
    """
    names = names or ["gaussian"] * len(outputs)
    roles = [role for name in names for role in FAMILIES[name].starts]
    noises_in_use = {
        noise_parameter(model, output)
        for output, name in zip(outputs, names, strict=True)
        if FAMILIES[name].has_noise
    }
    families = []
    for output, name in zip(outputs, names, strict=True):
        parameters = {
            role: f"{role}_{output}" if roles.count(role) > 1 else role for role in FAMILIES[name].starts
        }
        parameters = {
            role: f"family_{parameter}" if hasattr(type(model), parameter) else parameter
            for role, parameter in parameters.items()
        }
        families.append(
            OutputFamily(name, parameters, has_nugget=noise_parameter(model, output) not in noises_in_use)
        )
    return families


def nugget_names(model: Plugin, outputs: Sequence[str], names: Sequence[str]) -> list[str]:
    """Returns the noise parameters that are nuggets on a link's scale, and so are zero unless freed."""
    families = output_families(model, outputs, names)
    return [
        noise_parameter(model, output)
        for output, output_family in zip(outputs, families, strict=True)
        if output_family.has_nugget
    ]


def with_family_parameters(
    model: SomePlugin, outputs: Sequence[str], names: Sequence[str], data: Measurements | None = None
) -> SomePlugin:
    """Returns the model with the parameters of its outputs' families added.

    The `data` give the starting value of a Tweedie dispersion, which is 1 without them.
    """
    added = {}
    for column, output_family in enumerate(output_families(model, outputs, names)):
        for role, name in output_family.parameters.items():
            start, lower, upper = output_family.family.starts[role]
            if np.isnan(start):
                start = 1.0 if data is None else _first_dispersion(data.values[:, column])
            added[name] = Parameter(start, lower, upper)
    return model._with_attributes({"_family_parameters": added}) if added else model


def _first_dispersion(values: Any) -> float:
    """Returns a starting value for a Tweedie dispersion, from the share of zeros among the values.

    At a power of 1.5, that share is exp(-2 √mean / dispersion).
    """
    values = values[values >= 0]
    zeros = np.clip(np.mean(values == 0), 0.05, 0.95)
    return float(2 * np.sqrt(values.mean()) / -np.log(zeros)) or 1.0
