"""Which of a model's outputs are the components of a vector."""

import re
from collections.abc import Collection

from physmle._errors import unknown
from physmle._model.base import Plugin


def vectors_among(model: Plugin, outputs: Collection[str]) -> list[tuple[str, str]]:
    """The vectors that have both components in `outputs`: those declared, then those named by custom."""
    declared = _declared_vectors(model)
    if declared == []:
        return []
    vectors = [pair for pair in declared or [] if set(pair) <= set(outputs)]
    taken = {name for pair in declared or [] for name in pair}
    for name in outputs:
        partner = "v" + name[1:]
        is_customary = name == "u" or name.startswith("u_")
        if is_customary and partner in outputs and not taken & {name, partner}:
            vectors.append((name, partner))
    for name in [model.observed] if isinstance(model.observed, str) else model.observed:
        if (pair := (f"{name}_x", f"{name}_y")) not in vectors and components(name, outputs) == list(pair):
            vectors.append(pair)
    return vectors


def components(name: str, outputs: Collection[str]) -> list[str]:
    """The scalar outputs into which a vector or a tensor was split; or else the name itself."""
    parts = [output for output in outputs if re.fullmatch(rf"{re.escape(name)}_([xyz]+|\d+)", output)]
    return parts if parts and name not in outputs else [name]


def require_known_components(model: Plugin, outputs: Collection[str]) -> None:
    """Refuses a misspelt component. A subclass need not have all the vectors that it inherits."""
    if "vectors" in vars(type(model)):
        for pair in _declared_vectors(model) or []:
            for name in pair:
                if name not in outputs:
                    raise unknown("output, for the model's `vectors`, named", name, outputs)


def _declared_vectors(model: Plugin) -> list[tuple[str, str]] | None:
    """None if there is no declaration. A plugin may use the name `vectors` for something else."""
    declared: object = model.vectors
    if _is_pair(declared):
        declared = [declared]
    if isinstance(declared, tuple | list) and all(map(_is_pair, declared)):
        return [(first, second) for first, second in declared]
    return None


def _is_pair(item: object) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and all(isinstance(name, str) for name in item)
