"""Finds plugins: by name in the entry-point group, or in a file."""

import hashlib
import inspect
import sys
import types
from dataclasses import dataclass
from importlib.metadata import entry_points
from os import PathLike
from pathlib import Path

from physmle._errors import InputError, PhysmleError, unknown
from physmle._model.base import BlackBox, Model, Plugin, declared, plugin_code
from physmle._model.declarations import Option, Parameter

GROUP = "physmle.models"
ModelLike = str | PathLike[str] | Plugin | type[Plugin]


@dataclass(frozen=True)
class ModelInfo:
    """An installed model.

    Attributes:
        name: What to call it in a command.
        summary: The first line of its docstring.
        parameters: Their names.
        options: Their names.
        error: Why it cannot be loaded, or None.
    """

    name: str
    summary: str = ""
    parameters: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    error: str | None = None


def models() -> list[ModelInfo]:
    """The installed models. A broken one is listed with its error."""
    found = []
    for name in sorted(entry_points(group=GROUP).names):
        try:
            model = load(name)
        except PhysmleError as error:
            found.append(ModelInfo(name, error=str(error)))
        else:
            summary = (type(model).__doc__ or "").strip().partition("\n")[0]
            found.append(
                ModelInfo(name, summary, tuple(declared(model, Parameter)), tuple(declared(model, Option)))
            )
    return found


def load(model: ModelLike) -> Plugin:
    """A model from its name, `file.py[:Class]`, class or instance."""
    if isinstance(model, Model | BlackBox):
        return model
    found: object = model
    if isinstance(model, str | PathLike):
        text, installed = str(model), entry_points(group=GROUP)
        path, _, member = text.rpartition(":") if ".py:" in text else (text, "", "")
        if path.endswith(".py"):
            found = _from_file(Path(path), member)
        elif text.lower() in (names := {name.lower(): name for name in installed.names}):
            with plugin_code(f"loading model {text!r}"):
                found = installed[names[text.lower()]].load()
        else:
            raise unknown("model", text, sorted(installed.names))
    if not _is_model_class(found):
        raise InputError(f"{model} is not a subclass of physmle.Model or physmle.BlackBox")
    assert isinstance(found, type)
    with plugin_code(f"creating {found.__name__}"):
        return found()


def registered_name(model: Plugin) -> str | None:
    """The name under which the model's class is installed, if it is."""
    target = f"{type(model).__module__}:{type(model).__qualname__}"
    return next((entry.name for entry in entry_points(group=GROUP) if entry.value == target), None)


def source_file(model: Plugin) -> Path | None:
    """The file that defines the model's class, if there is one."""
    try:
        path = Path(inspect.getfile(type(model)))
    except (TypeError, OSError):
        return None
    return path.resolve() if path.is_file() else None


def _is_model_class(candidate: object) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, Model | BlackBox)


def _from_file(path: Path, member: str) -> object:
    if not path.is_file():
        raise InputError(f"the model file {path} does not exist")
    module = types.ModuleType("physmle_plugin_" + hashlib.sha256(bytes(path.resolve())).hexdigest()[:12])
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    # As for a script, modules beside the file can be imported.
    sys.path.append(str(path.resolve().parent))
    try:
        with plugin_code(f"loading {path}"):
            exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    finally:
        sys.path.remove(str(path.resolve().parent))
    classes = {name: each for name, each in vars(module).items() if _is_model_class(each)}
    if member:
        if member not in classes:
            raise unknown(f"model class in {path} named", member, classes)
        return classes[member]
    own = [name for name, each in classes.items() if each.__module__ == module.__name__]
    if not own:
        raise InputError(f"{path} defines no subclass of physmle.Model or physmle.BlackBox")
    if len(own) > 1:
        raise InputError(f"{path} defines {', '.join(own)}; choose one, as in {path}:{own[0]}")
    return classes[own[0]]
