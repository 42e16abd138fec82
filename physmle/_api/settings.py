"""The keywords that `fit`, `evaluate`, `simulate` and `check` share."""

import inspect
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from physmle._engines.choice import ENGINES, INFORMATION
from physmle._errors import InputError, listing, unknown
from physmle._io.data import Data, Names, read
from physmle._model.declarations import number
from physmle._stats.regression import MEANS

TRANSFORMS = ("none", "log", "sqrt")
READING = tuple(inspect.signature(read).parameters)[1:]
# Those that describe the model and its meshes, and need no measurements.
MODELLING = ("set", "fix", "options", "mesh", "field_mesh", "outline", "cell_size", "seed", "petsc")


@dataclass(frozen=True)
class Settings:
    """`fit` documents each."""

    set: Mapping[str, float] = field(default_factory=dict)
    fix: Mapping[str, float] = field(default_factory=dict)
    free: Names = None
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    mean: str | None = None
    transform: str = "none"
    reml: bool = False
    mesh: Any = None
    field_mesh: Any = None
    outline: Any = None
    cell_size: float | None = None
    engine: str = "auto"
    tol: float = 0.01
    rank: int | None = None
    fisher: str = "probes"
    seed: int = 0
    petsc: str | Mapping[str, Any] = ""
    progress: bool = False
    ranks_per_solve: int | None = None
    max_memory: float | str | None = None

    def __post_init__(self) -> None:
        choices = {"engine": ENGINES, "fisher": INFORMATION, "mean": MEANS, "transform": TRANSFORMS}
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise unknown(name, getattr(self, name), allowed)
        for name in ("tol", "cell_size"):
            if getattr(self, name) is not None and number(name, getattr(self, name)) <= 0:
                raise InputError(f"{name} must be positive, not {getattr(self, name)}")
        for name in ("set", "fix", "bounds", "options"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a dictionary by name")
        whole_number("seed", self.seed, 0)
        if self.rank is not None:
            object.__setattr__(self, "rank", whole_number("rank", self.rank, 1))
            if self.engine in ("dense", "sparse"):
                raise InputError(f"the {self.engine} engine has no rank; --rank is for hodlr and spiked")
        if (self.engine, self.fisher) == ("sparse", "exact"):
            raise InputError("the sparse engine probes the information; --fisher exact needs hodlr or dense")
        whole_number("ranks_per_solve", 1 if self.ranks_per_solve is None else self.ranks_per_solve, 1)
        if self.memory_limit is not None and self.memory_limit <= 0:
            raise InputError("max_memory must be positive")

    @property
    def memory_limit(self) -> float | None:
        """In bytes, from a number of GB or from text such as `500M` or `16GB`."""
        if self.max_memory is None:
            return None
        match = re.fullmatch(r"(.*?)\s*(?:([kmgt])(i?)b?)?", str(self.max_memory).strip().lower())
        assert match is not None
        return number("max_memory, in GB or as in 500M,", match[1]) * (1024 if match[3] else 1000) ** (
            "kmgt".index(match[2] or "g") + 1
        )


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if number(name, value) % 1 or not least <= value <= most:
        raise InputError(
            f"{name} must be a whole number from "
            f"{least}{f' to {most:,}' if most < math.inf else ''}, not {value}"
        )
    return int(value)


def opened(data: Any, keywords: Mapping[str, Any]) -> Data:
    """The data, read with those of the keywords that are `read`'s."""
    reading = {name: keywords[name] for name in READING if keywords.get(name) is not None}
    if not isinstance(data, Data):
        return read(data, **reading)
    if reading:
        raise InputError(f"these data are already read; give {listing(reading)} to physmle.read")
    return data


def settings_from(keywords: Mapping[str, Any], allowed: Collection[str] | None = None) -> Settings:
    """Checks all the keywords' names. None stands for the default."""
    names = [each.name for each in fields(Settings)]
    for name in keywords:
        if name not in (known := [*names, *READING] if allowed is None else allowed):
            raise unknown("keyword", name, known)
    return Settings(**{name: keywords[name] for name in names if keywords.get(name) is not None})
