"""Which of a model's outputs are the components of a vector."""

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
    return vectors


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
