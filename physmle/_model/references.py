"""How a saved fit names its model, and how the model is found again without running a stranger's code."""

import contextlib
import hashlib
import os
from importlib.metadata import entry_points
from pathlib import Path

from physmle._messages.errors import InputError, argument
from physmle._model import registry
from physmle._model.base import Plugin

# What a saved fit records of its model. It has the key `name` for an installed model. Otherwise it has
# `class`, and for a plugin file also `file` and `sha256`.
Reference = dict[str, str]


def reference_to(model: Plugin) -> Reference:
    """Returns the reference by which a saved fit can find its model again.

    For a plugin file, it also leaves a mark in the user's cache to say that this user has run the file.
    """
    if name := registry.registered_name(model):
        return {"name": name}
    reference = {"class": type(model).__name__}
    path = registry.source_file(model)
    if path is None or not registry.is_from_plugin_file(model):
        return reference
    checksum = _checksum(path)
    with contextlib.suppress(OSError):
        _trust_mark(checksum).parent.mkdir(parents=True, exist_ok=True)
        _trust_mark(checksum).touch()
    return reference | {"file": str(path), "sha256": checksum}


def resolve(reference: Reference, folder: Path) -> str:
    """Returns the name or the `file.py:Class` from which `registry.load` can load a saved fit's model.

    A plugin file is sought at its recorded path, and then in `folder`, which holds the fit. A fit from
    elsewhere must not choose code to run, so the file must be unchanged, and marked as one that this user has
    run. Raises an InputError if the model is not found.
    """
    if "name" in reference:
        if reference["name"] not in entry_points(group=registry.GROUP).names:
            raise InputError(f"the fit's model, {reference['name']!r}, is not installed")
        return reference["name"]
    if "file" in reference:
        for path in (Path(reference["file"]), folder / Path(reference["file"]).name):
            if (
                path.is_file()
                and _checksum(path) == reference["sha256"]
                and _trust_mark(_checksum(path)).exists()
            ):
                return f"{path}:{reference['class']}"
    raise InputError(
        f"the fit's model, {reference['class']}, is not installed, and its file has moved, changed or not "
        f"been run by you; name it with {argument('model', 'FILE.py')}"
    )


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _trust_mark(checksum: str) -> Path:
    """Returns the path of the empty file that marks a plugin with this checksum as run by this user."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return cache / "physmle" / "plugins" / checksum
