"""Finds plugins: by name in the entry-point group, or in a file."""

import hashlib
import inspect
import sys
import types
from dataclasses import dataclass
from importlib.metadata import entry_points
from os import PathLike
from pathlib import Path

import numpy as np

from physmle._messages.errors import InputError, PhysmleError, unknown
from physmle._model.base import BlackBox, Model, Plugin, declared, plugin_code
from physmle._model.declarations import Option, Parameter
from physmle._numerics.arrays import Array

GROUP = "physmle.models"
_FILE_MODULE_PREFIX = "physmle_plugin_"
ModelLike = str | PathLike[str] | Plugin | type[Plugin]


@dataclass(frozen=True)
class ModelInfo:
    """An installed model.

    Attributes:
        name: What to call it in a command.
        summary: The first line of its docstring.
        parameters: The names of its parameters.
        options: The names of its options.
        error: Why it cannot be loaded, or None.
    """

    name: str
    summary: str = ""
    parameters: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    error: str | None = None


def models() -> list[ModelInfo]:
    """Lists the installed models.

    Returns:
        For each, an object with `name`, `summary`, `parameters` and `options`. One that cannot be
        loaded has the reason as its `error`.

    Example:
        >>> next(model.parameters for model in physmle.models() if model.name == "matern")
        ('sigma', 'length', 'noise')
    """
    descriptions = []
    for name in sorted(entry_points(group=GROUP).names):
        try:
            model = load(name)
        except PhysmleError as error:
            descriptions.append(ModelInfo(name, error=str(error)))
        else:
            summary = (type(model).__doc__ or "").strip().partition("\n")[0]
            descriptions.append(
                ModelInfo(name, summary, tuple(declared(model, Parameter)), tuple(declared(model, Option)))
            )
    return descriptions


def load(model: ModelLike) -> Plugin:
    """Returns a model instance, from an installed model's name, `file.py[:Class]`, a class or an instance."""
    if isinstance(model, Model | BlackBox):
        return model
    model_class: object = model
    if isinstance(model, str | PathLike):
        text = str(model)
        installed = entry_points(group=GROUP)
        names = {name.lower(): name for name in installed.names}
        path, _, class_name = text.rpartition(":") if ".py:" in text else (text, "", "")
        if path.endswith(".py"):
            model_class = _from_file(Path(path), class_name)
        elif text.lower() in names:
            with plugin_code(f"loading model {text!r}"):
                model_class = installed[names[text.lower()]].load()
        elif not installed:
            raise InputError(
                f"there is no model {text!r}, since Python finds no installed models at all. If physmle runs "
                "from its source folder, install it there with `pip install -e .`"
            )
        else:
            raise unknown("model", text, sorted(installed.names))
    if not _is_model_class(model_class):
        raise InputError(f"{model} is not a subclass of physmle.Model or physmle.BlackBox")
    assert isinstance(model_class, type)
    with plugin_code(f"creating {model_class.__name__}"):
        return model_class()


def registered_name(model: Plugin) -> str | None:
    """Returns the name under which the model's class is installed, or None if it is not installed."""
    target = f"{type(model).__module__}:{type(model).__qualname__}"
    return next((entry.name for entry in entry_points(group=GROUP) if entry.value == target), None)


def source_file(model: Plugin) -> Path | None:
    """Returns the path of the file that defines the model's class, or None if there is no such file."""
    try:
        path = Path(inspect.getfile(type(model)))
    except (TypeError, OSError):
        return None
    return path.resolve() if path.is_file() else None


def is_from_plugin_file(model: Plugin) -> bool:
    """Returns whether physmle loaded the model's class from a file that the user named."""
    return type(model).__module__.startswith(_FILE_MODULE_PREFIX)


def declared_domain(model: Model) -> Array | Path | None:
    """Returns a model's `domain` as the corners of a box, shape (2, d), or as the path of a mesh file.

    A relative path starts from the folder of the model's source file. Returns None if the model declares no
    domain.
    """
    if model.domain is None:
        return None
    if not isinstance(model.domain, tuple | list | np.ndarray):
        source = source_file(model)
        return (source.parent if source else Path()) / str(model.domain)
    with plugin_code("reading the model's domain"):
        corners = np.array(model.domain, dtype=float).reshape(2, -1)
    if corners.shape[1] > 3 or not (corners[0] < corners[1]).all():
        raise InputError("a model's domain must be (lower corner, upper corner), in up to three dimensions")
    return corners


def _is_model_class(candidate: object) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, Model | BlackBox)


def _from_file(path: Path, class_name: str) -> object:
    """Runs a Python file as a module, and returns its model class named `class_name`.

    If that name is empty, the file must itself define exactly one model class.
    """
    if not path.is_file():
        raise InputError(f"the model file {path} does not exist")
    module = types.ModuleType(_FILE_MODULE_PREFIX + hashlib.sha256(bytes(path.resolve())).hexdigest()[:12])
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    # As for a script, modules beside the file can be imported.
    sys.path.append(str(path.resolve().parent))
    try:
        with plugin_code(f"loading {path}"):
            exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    finally:
        sys.path.remove(str(path.resolve().parent))
    classes = {name: member for name, member in vars(module).items() if _is_model_class(member)}
    if class_name:
        if class_name not in classes:
            raise unknown(f"model class in {path} named", class_name, classes)
        return classes[class_name]
    defined_here = [name for name, member in classes.items() if member.__module__ == module.__name__]
    if not defined_here:
        raise InputError(f"{path} defines no subclass of physmle.Model or physmle.BlackBox")
    if len(defined_here) > 1:
        raise InputError(
            f"{path} defines {', '.join(defined_here)}; choose one, as in {path}:{defined_here[0]}"
        )
    return classes[defined_here[0]]


def is_built_in(model: Plugin) -> bool:
    """Returns whether the model is one of those that come with physmle."""
    return type(model).__module__.startswith("physmle_models.")
