"""The file from which a fit that was killed goes on. It does not depend on the number of ranks."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from physmle._api.preparing import Start
from physmle._errors import InputError
from physmle._io.writing import PathLike, check_target, write_atomically
from physmle._model.base import declared
from physmle._model.declarations import Option
from physmle._parallel import world


@dataclass(frozen=True)
class Progress:
    """The last step: its values, its number, and whether the maximum was still far."""

    values: dict[str, float]
    steps: int
    rough: bool


class Checkpoint:
    """Refuses a file that belongs to another fit, or is no checkpoint, and leaves it alone. Collective."""

    def __init__(self, path: PathLike, start: Start) -> None:
        self._path, self._inputs, self._fingerprint = Path(path), start.inputs, _fingerprint(start)
        world().once(lambda: check_target(path, start.inputs))

    def read(self, names: Sequence[str]) -> Progress | None:
        def work() -> Progress | None:
            if not self._path.exists():
                return None
            try:
                content = json.loads(self._path.read_bytes())
                if content["checkpoint"] == 1 and content["fit"] != self._fingerprint:
                    raise InputError(
                        f"{self._path} is the checkpoint of other data, another model or other "
                        "settings; remove it or name another file"
                    )
                values = {name: float(content["values"][name]) for name in names}
                return Progress(values, int(content["steps"]), bool(content["rough"]))
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError):
                raise InputError(
                    f"{self._path} exists and is not a physmle checkpoint; name another file"
                ) from None

        return world().once(work)

    def write(self, progress: Progress) -> None:
        text = json.dumps({"checkpoint": 1, "fit": self._fingerprint, **asdict(progress)})
        write_atomically(self._path, lambda scratch: scratch.write_text(text), self._inputs)


def _fingerprint(start: Start) -> str:
    """Of what defines the likelihood. The engine, the tolerance, the meshes and the start may change."""
    problem, free = start.problem, [axis.name for axis in start.parameters.axes]
    model, data, method = problem.discretised.model, problem.measurements, problem.method
    held = {name: value for name, value in start.parameters.values.items() if name not in free}
    options = {
        name: f"{value:.9g}" if isinstance(value := getattr(model, name), float) else value
        for name in declared(model, Option)
    }
    digest = hashlib.sha256(
        repr(
            (
                type(model).__name__,
                options,
                free,
                {k: f"{v:.6g}" for k, v in held.items()},
                method.mean,
                method.transform,
                method.reml,
            )
        ).encode()
    )
    for array in (
        data.coordinates,
        data.values,
        data.covariates,
        data.times,
        data.replicates,
        data.known_noise,
    ):
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()
