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


def family_names(given: Any, columns: Sequence[str], outputs: Sequence[str]) -> list[str]:
    """One for each value column. Or none, if all are Gaussian.

    Args:
        given: One name, a list in the columns' order, or names by column or output, also as `"a=poisson"`.
        columns: The names of the value columns.
        outputs: The model's output for each.
    """
    words = [] if isinstance(given, Mapping) else listed(given)
    if isinstance(given, Mapping) or any("=" in word for word in words):
        pairs = given.items() if isinstance(given, Mapping) else (word.partition("=")[::2] for word in words)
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
    """A family's parameter gets its output's name too if several have it, and a prefix if the model does."""
    names = names or ["gaussian"] * len(outputs)
    roles = [role for name in names for role in FAMILIES[name].starts]
    scales = {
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
            role: f"family_{own}" if hasattr(type(model), own) else own for role, own in parameters.items()
        }
        families.append(
            OutputFamily(name, parameters, has_nugget=noise_parameter(model, output) not in scales)
        )
    return families


def nugget_names(model: Plugin, outputs: Sequence[str], names: Sequence[str]) -> list[str]:
    """The noises that are terms on a link's scale, and so are zero unless the user frees them."""
    families = output_families(model, outputs, names)
    return [
        noise_parameter(model, output)
        for output, own in zip(outputs, families, strict=True)
        if own.has_nugget
    ]


def with_family_parameters(
    model: SomePlugin, outputs: Sequence[str], names: Sequence[str], data: Measurements | None = None
) -> SomePlugin:
    """The `data` give the start of a Tweedie dispersion."""
    added = {}
    for column, own in enumerate(output_families(model, outputs, names)):
        for role, name in own.parameters.items():
            start, lower, upper = own.family.starts[role]
            if np.isnan(start):
                start = 1.0 if data is None else _first_dispersion(data.values[:, column])
            added[name] = Parameter(start, lower, upper)
    return model._with_attributes({"_family_parameters": added}) if added else model


def _first_dispersion(values: Any) -> float:
    """At a power of 1.5, the share of zeros is exp(-2 √mean / dispersion)."""
    values = values[values >= 0]
    zeros = np.clip(np.mean(values == 0), 0.05, 0.95)
    return float(2 * np.sqrt(values.mean()) / -np.log(zeros)) or 1.0
