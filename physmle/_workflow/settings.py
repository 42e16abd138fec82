"""Checks and holds the keywords that `fit`, `evaluate`, `Likelihood`, `simulate` and `check` share."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from physmle._engines.choice import ENGINES, INFORMATION, require_valid_request
from physmle._engines.solving import SOLVERS
from physmle._io.writing.files import PathLike
from physmle._messages.errors import InputError, argument, unknown
from physmle._messages.keywords import Names, listed, number, positive_number, whole_number
from physmle._model.parameter_values import ParameterRequest
from physmle._observations.regression import MEANS
from physmle._observations.transforms import TRANSFORMS

_CHOICES = {
    "engine": ENGINES,
    "fisher": INFORMATION,
    "linearise": ("prior", "mode"),
    "mean": MEANS,
    "solver": SOLVERS,
    "transform": TRANSFORMS,
}


@dataclass(frozen=True)
class Settings:
    """The checked keywords that define a model, its meshes and its computation.

    Each attribute is the keyword of `physmle.fit` of the same name, and is documented there.
    """

    set: Mapping[str, float] = field(default_factory=dict)
    fix: Mapping[str, float] = field(default_factory=dict)
    free: Names = None
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    mean: str | None = None
    transform: str = "none"
    reml: bool = False
    family: Any = "gaussian"
    linearise: str = "prior"
    prior: Mapping[str, Any] = field(default_factory=dict)
    mesh: PathLike | None = None
    field_mesh: PathLike | None = None
    outline: Any = None
    cell_size: float | None = None
    engine: str = "auto"
    tol: float = 0.01
    rank: int | None = None
    fisher: str = "probes"
    seed: int = 0
    petsc: str | Mapping[str, Any] = ""
    ranks_per_solve: int | None = None
    solver: str = "auto"
    max_memory: float | None = None  # in bytes

    @property
    def parameters(self) -> ParameterRequest:
        """The keywords `set`, `fix`, `free` and `bounds`."""
        return ParameterRequest(self.set, self.fix, listed(self.free), self.bounds)


def checked_settings(keywords: Mapping[str, Any]) -> Settings:
    """Checks the settings among a public function's arguments, and returns them.

    Other arguments are ignored, and None stands for the default.
    """
    supplied = {
        setting.name: keywords[setting.name]
        for setting in fields(Settings)
        if keywords.get(setting.name) is not None
    }
    for name, value in supplied.items():
        if name in _CHOICES and value not in _CHOICES[name]:
            raise unknown(name, value, _CHOICES[name])
        if name in ("set", "fix", "bounds", "options", "prior") and not isinstance(value, Mapping):
            raise InputError(f"{argument(name)} must be a dictionary by name")
        if name in ("tol", "cell_size"):
            supplied[name] = positive_number(name, value)
        elif name in ("seed", "rank", "ranks_per_solve"):
            supplied[name] = whole_number(name, value, least=0 if name == "seed" else 1)
        elif name == "max_memory":
            supplied[name] = _bytes(value)
    settings = Settings(**supplied)
    require_valid_request(settings.engine, settings.rank, settings.fisher == "exact")
    return settings


def _bytes(memory: float | str) -> float:
    """Converts a number of GB, or text such as `500M` or `16GiB`, to bytes."""
    match = re.fullmatch(r"(.*?)\s*(?:([kmgt])(i?)b?)?", str(memory).strip().lower())
    assert match is not None
    amount, prefix, binary = match.groups()
    count = number(f"{argument('max_memory')}, in GB or as in 500M,", amount)
    if count <= 0:
        raise InputError(f"{argument('max_memory')} must be positive")
    return count * (1024 if binary else 1000) ** ("kmgt".index(prefix or "g") + 1)
