"""Finds which of a model's outputs are the components of a vector."""

import re
from collections.abc import Collection

from physmle._messages.errors import unknown
from physmle._model.base import Plugin


def vectors_among(model: Plugin, outputs: Collection[str]) -> list[tuple[str, str]]:
    """Returns the names (x component, y component) of each vector that has both in `outputs`.

    First come the pairs in the model's `vectors`, then outputs named `u` and `v` or `u_name` and `v_name`,
    and then observed vector outputs that were split into `name_x` and `name_y`. A model whose `vectors` is
    empty has none.
    """
    declared = _declared_vectors(model)
    if declared == []:
        return []
    vectors = [pair for pair in declared or [] if set(pair) <= set(outputs)]
    declared_names = {name for pair in declared or [] for name in pair}
    for name in outputs:
        partner = "v" + name[1:]
        is_customary = name == "u" or name.startswith("u_")
        if is_customary and partner in outputs and not declared_names & {name, partner}:
            vectors.append((name, partner))
    for name in [model.observed] if isinstance(model.observed, str) else model.observed:
        pair = (f"{name}_x", f"{name}_y")
        if pair not in vectors and components(name, outputs) == list(pair):
            vectors.append(pair)
    return vectors


def components(name: str, outputs: Collection[str]) -> list[str]:
    """Returns the scalar outputs, such as `name_x`, into which the vector or tensor `name` was split.

    Returns `[name]` if it was not split.
    """
    parts = [output for output in outputs if re.fullmatch(rf"{re.escape(name)}_([xyz]+|\d+)", output)]
    return parts if parts and name not in outputs else [name]


def require_known_components(model: Plugin, outputs: Collection[str]) -> None:
    """Raises an InputError if the model's `vectors` names something that is not among `outputs`.

    An inherited `vectors` is not checked, since a subclass need not have all the outputs of its base.
    """
    if "vectors" in vars(type(model)):
        for pair in _declared_vectors(model) or []:
            for name in pair:
                if name not in outputs:
                    raise unknown("output, for the model's `vectors`, named", name, outputs)


def _declared_vectors(model: Plugin) -> list[tuple[str, str]] | None:
    """Returns the model's `vectors` as a list of pairs of names, or None if it declares none.

    A value of any other form also gives None, since a plugin may use that attribute for something else.
    """
    declared: object = model.vectors
    if _is_pair(declared):
        declared = [declared]
    if isinstance(declared, tuple | list) and all(map(_is_pair, declared)):
        return [(x_name, y_name) for x_name, y_name in declared]
    return None


def _is_pair(candidate: object) -> bool:
    """Returns whether an object is a tuple or list of two strings."""
    return (
        isinstance(candidate, tuple | list)
        and len(candidate) == 2
        and all(isinstance(name, str) for name in candidate)
    )
