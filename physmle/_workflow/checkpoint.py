"""The file from which a fit that was killed goes on. It does not depend on the number of ranks."""

import hashlib
import json
from pathlib import Path

from physmle._inference.optimise.search import SearchState, Step
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.priors import Prior
from physmle._io.roles import roles_with_arrays
from physmle._io.writing.files import PathLike, check_target, is_stream, write_atomically
from physmle._messages.errors import InputError
from physmle._model.base import options_of
from physmle._results import saved_format
from physmle._runtime.team import current_team

# A fit that resumes more standard errors than this from its maximum starts with loose tolerances.
_FAR = 10


class Checkpoint:
    """Reads and writes the checkpoint of one fit. Collective.

    A file that belongs to another fit, or is no checkpoint, is refused and left alone. `inputs` are the
    fit's input files, which must not be overwritten.
    """

    def __init__(self, path: PathLike, setup: FitSetup, inputs: list[Path]) -> None:
        self._path = Path(path)
        self._name = path  # as it was given, since a trailing slash makes it a folder
        self._inputs = inputs
        self._names = list(setup.parameters.values)
        # Earlier releases gave this fingerprint to another likelihood, if a link acts within footprints.
        self._earlier_fingerprint = _fingerprint(setup)
        suffix = "-linked" if setup.problem.observations.has_linked_footprints else ""
        self._fingerprint = self._earlier_fingerprint + suffix
        current_team().once(self._check)

    def read(self) -> SearchState | None:
        """Returns the saved state of the search, or None if there is no file yet."""
        return current_team().once(self._read)

    def write(self, step: Step) -> None:
        """Replaces the file atomically by the state of the search after a step."""
        state = SearchState(step.values, step.number, is_rough=step.distance > _FAR)
        text = json.dumps(saved_format.checkpoint_document(state, self._fingerprint))
        write_atomically(self._path, lambda scratch: scratch.write_text(text), self._inputs)

    def _check(self) -> None:
        check_target(self._name, self._inputs)
        if is_stream(self._path):
            raise InputError(f"{self._path} is a pipe or a device, and a checkpoint must be a regular file")

    def _read(self) -> SearchState | None:
        if not self._path.exists():
            return None
        try:
            state, fingerprint = saved_format.parse_checkpoint(
                json.loads(self._path.read_bytes()), self._path
            )
            if fingerprint == self._fingerprint:
                return SearchState(
                    {name: state.values[name] for name in self._names}, state.steps, state.is_rough
                )
            if fingerprint == self._earlier_fingerprint:  # its values are only a start
                return SearchState({name: state.values[name] for name in self._names})
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{self._path} exists and is not a physmle checkpoint; name another file"
            ) from None
        raise InputError(
            f"{self._path} is the checkpoint of other data, another model or other settings; "
            "remove it or name another file"
        )


def _fingerprint(setup: FitSetup) -> str:
    """Returns a hash of what defines the likelihood. The engine, tolerance, meshes and start may change.

    It is a part of the checkpoint's format, so what goes into it must stay as it is.
    """
    model = setup.problem.discretised.model
    method = setup.problem.method
    data = setup.problem.observations.measurements
    free = setup.parameters.free_names
    held = {name: f"{value:.6g}" for name, value in setup.parameters.values.items() if name not in free}
    options = {
        name: f"{value:.9g}" if isinstance(value, float) else value
        for name, value in options_of(model).items()
    }
    settings = (type(model).__name__, options, free, held, method.mean, method.transform, method.reml)
    digest = hashlib.sha256(repr(settings).encode())
    for array in (
        data.coordinates,
        data.values,
        data.covariates,
        data.times,
        data.replicates,
        data.known_noise,
    ):
        digest.update(b"" if array is None else array.tobytes())
    further_arrays = [*(vars(data.footprints).values() if data.footprints else []), data.settings]
    further_arrays += [data.extra_arrays.get(role.keyword) for role in roles_with_arrays()]
    further_arrays.append(data.censoring)
    if method.families or method.priors or method.linearise != "prior":
        priors = ", ".join(map(_prior_text, method.priors))
        digest.update(f"({list(method.families)!r}, [{priors}], {method.linearise!r})".encode())
    for array in [*further_arrays, *(known_input.values for known_input in model._inputs.values())]:
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()


def _prior_text(prior: Prior) -> str:
    """Returns the text for a prior in a fingerprint. Saved checkpoints depend on every character of it."""
    first, second = prior.hyperparameters
    return f"Prior(name={prior.name!r}, kind={prior.kind!r}, first={first!r}, second={second!r})"
