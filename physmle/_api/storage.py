"""What a fit keeps in order to predict, in memory and in format 1 of its file.

The file is JSON, and arrays in it are compressed bytes. Opening it runs nothing.
"""

import base64
import contextlib
import hashlib
import os
import zlib
from dataclasses import fields, is_dataclass, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from physmle._api.discretised import Discretised
from physmle._api.problem import Method, Problem
from physmle._covariance.operator import Values
from physmle._errors import InputError, listing
from physmle._io.frame import Frame
from physmle._io.measurements import Measurements, Schema
from physmle._mesh.mesh import Mesh
from physmle._mesh.plan import MeshPlan
from physmle._model import registry
from physmle._model.base import Plugin, configuration, declared
from physmle._model.declarations import Option, Parameter
from physmle._model.field_settings import OPTIONS
from physmle._parallel import world
from physmle._stats.likelihood import Evaluation

FORMAT = 1
# The only classes that a file can name. Their field names are part of the format.
_RECORDS = {each.__name__: each for each in (Frame, Measurements, Mesh, MeshPlan, Method, Schema)}


class Stored:
    """A fit's problem, and the values of all its parameters."""

    def __init__(self, problem: Problem, values: Values, inputs: list[Path]) -> None:
        self._problem, self.values, self.inputs = problem, dict(values), inputs
        self.measurements = problem.measurements
        self._last: tuple[Problem, Evaluation] | None = None

    def problem(self) -> Problem:
        return self._problem

    def evaluation(self, problem: Problem) -> Evaluation:
        """The factored covariance at the values. The last one is kept, since maps come in several."""
        if self._last is None or self._last[0] is not problem:
            self._last = None
            # Told of derivatives, the sparse engine makes the factor that variances need at once.
            names, tolerance = ["noise"] * (problem.method.engine == "sparse"), min(problem.method.tol, 0.01)
            self._last = problem, problem.likelihood.at(self.values, tolerance, names, rough=True)
        return self._last[1]

    def encoded(self) -> dict[str, Any]:
        problem = self._problem
        model = problem.discretised.model
        parts = {
            "model": _reference(model),
            "options": {name: getattr(model, name) for name in declared(model, Option)},
            "values": self.values,
            "measurements": problem.measurements,
            "outputs": problem.outputs,
            "method": replace(problem.method, petsc="", ranks_per_solve=1),
            "meshes": problem.discretised.plan,
        }
        return {name: _encode(part) for name, part in parts.items()}


class Restored(Stored):
    """The same, from a file. The model is loaded only when it is needed."""

    def __init__(self, encoded: dict[str, Any], path: Path, model: registry.ModelLike | None) -> None:
        self._encoded, self._model, self._path = encoded, model, path
        self._parts = {name: _decode(part) for name, part in encoded.items()}
        self.values, self.measurements, self.inputs = (
            self._parts["values"],
            self._parts["measurements"],
            [path],
        )
        self._last = None

    def problem(self) -> Problem:
        if not hasattr(self, "_problem"):
            parts = self._parts
            with world().together():
                model = registry.load(
                    _resolve(parts["model"], self._path) if self._model is None else self._model
                )
            options = {
                name: each
                for name, each in parts["options"].items()
                if name in OPTIONS and not hasattr(type(model), name)
            }
            model = model._with(configuration(model, options, self.values))
            if missing := set(declared(model, Parameter)) ^ set(self.values):
                raise InputError(
                    f"this is not the model that was fitted: they differ in {listing(sorted(missing))}"
                )
            self.inputs += filter(None, [registry.source_file(model)])
            discretised = Discretised(
                model._with(
                    {
                        name: parts["options"][name]
                        for name in declared(model, Option)
                        if name in parts["options"]
                    }
                ),
                parts["meshes"],
            )
            # PETSc options can name files to write and libraries to load, so a file never gives them.
            method = replace(parts["method"], petsc="", ranks_per_solve=1)
            self._problem = Problem(discretised, self.measurements, parts["outputs"], method)
        return self._problem

    def encoded(self) -> dict[str, Any]:
        return self._encoded


def _encode(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        packed = base64.b64encode(zlib.compress(np.ascontiguousarray(item).tobytes(), 1)).decode()
        return {"$array": packed, "dtype": item.dtype.str, "shape": item.shape}
    if is_dataclass(item):
        return {
            "$record": type(item).__name__,
            **{each.name: _encode(getattr(item, each.name)) for each in fields(item)},
        }
    if isinstance(item, dict):
        return {"$pairs": [[key, _encode(value)] for key, value in item.items()]}
    if isinstance(item, list | tuple):
        return [_encode(each) for each in item]
    if isinstance(item, np.generic):
        return item.item()
    if not isinstance(item, str | int | float | None):
        raise InputError(
            f"a fit whose option is a {type(item).__name__} cannot be saved; use numbers, text or lists"
        )
    return item


def _decode(item: Any) -> Any:
    if isinstance(item, list):
        return [_decode(each) for each in item]
    if not isinstance(item, dict):
        return item
    if "$array" in item:
        return (
            np.frombuffer(zlib.decompress(base64.b64decode(item["$array"])), item["dtype"])
            .reshape(item["shape"])
            .copy()
        )
    if "$record" in item:
        return _RECORDS[item["$record"]](
            **{name: _decode(value) for name, value in item.items() if name != "$record"}
        )
    return {key: _decode(value) for key, value in item["$pairs"]}


def _reference(model: Plugin) -> dict[str, str]:
    """How to find the model again. A plugin file is also noted as one that this user has run."""
    if name := registry.registered_name(model):
        return {"name": name}
    reference, path = {"class": type(model).__name__}, registry.source_file(model)
    if path is None or not type(model).__module__.startswith("physmle_plugin_"):
        return reference
    checksum = hashlib.sha256(path.read_bytes()).hexdigest()
    with contextlib.suppress(OSError):
        _trust_mark(checksum).parent.mkdir(parents=True, exist_ok=True)
        _trust_mark(checksum).touch()
    return reference | {"file": str(path), "sha256": checksum}


def _resolve(reference: dict[str, str], fit: Path) -> str:
    """A fit from elsewhere must not choose code to run, so a file needs this user's mark."""
    if "name" in reference:
        if reference["name"] not in entry_points(group=registry.GROUP).names:
            raise InputError(f"the fit's model, {reference['name']!r}, is not installed")
        return reference["name"]
    if "file" in reference:
        for path in (Path(reference["file"]), fit.parent / Path(reference["file"]).name):
            checksum = path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest()
            if checksum and checksum == reference["sha256"] and _trust_mark(checksum).exists():
                return f"{path}:{reference['class']}"
    raise InputError(
        f"the fit's model, {reference['class']}, is not installed, and its file has moved, "
        "changed or not been run by you; "
        "name it with --model FILE.py (model= in Python)"
    )


def _trust_mark(checksum: str) -> Path:
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "physmle" / "plugins" / checksum
    )
