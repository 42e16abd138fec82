"""The schemas of the files that physmle writes and reads again: the saved fit and the checkpoint.

The keys here are a promise to users. Each is mapped to an attribute, so that attributes may be renamed
freely. To change a format, raise its number and add a migration from the number before.

Both files are JSON, and opening one runs nothing. Within a fit's `state`,

    {"$array": ..., "dtype": ..., "shape": ...}   is an array, as compressed bytes in base 64,
    {"$pairs": [[key, value], ...]}               is a dictionary,
    {"$record": name, ...}                        is one of `_RECORDS`.

A `Dataset` record names an array in an HDF5 file in the fit's own folder.
"""

import base64
import math
import os
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from physmle._inference.method import Method
from physmle._inference.optimise.search import SearchState
from physmle._inference.priors import PRIOR_KINDS, Prior
from physmle._io.geo.projection import Frame
from physmle._io.parsing.time_axis import TimeAxis
from physmle._io.raster import Raster
from physmle._io.roles import EXTRA_ROLES, Form, roles_with_arrays
from physmle._io.writing.files import is_stream
from physmle._mesh.mesh import Mesh
from physmle._mesh.mesh_file import GivenMesh, MeshFile
from physmle._mesh.plan import MeshPlan
from physmle._mesh.xdmf import Dataset, Grid
from physmle._messages.errors import InputError
from physmle._observations.families import FAMILIES
from physmle._observations.footprints import Footprints
from physmle._observations.known_inputs import KnownInput
from physmle._observations.measurements import Measurements, Schema
from physmle._results.estimate import Estimate
from physmle._results.record import FitRecord
from physmle._results.state import FitState

Document = dict[str, Any]
Migration = Callable[[Document], Document]

FIT_FORMAT = 4
CHECKPOINT_FORMAT = 1


def _fit_from_format_1(document: Document) -> Document:
    """Turns a fit of format 1, in which a covariate `-depth` meant the column depth, into format 2."""
    schema = document["state"]["measurements"]["schema"]
    names = {
        term: term.replace("-", " ").strip() for term in schema["covariates"] if not set(term) & set("()+*/^")
    }
    schema["covariates"] = [names.get(term, term) for term in schema["covariates"]]
    schema["levels"]["$pairs"] = [
        [names.get(term, term), levels] for term, levels in schema["levels"]["$pairs"]
    ]
    return document


def _fit_from_format_2(document: Document) -> Document:
    """Returns a fit of format 2 as it is, since format 3 only adds keys.

    Those keys, as for footprints, inputs and families, needed a new number because older releases would
    ignore them.
    """
    return document


def _fit_from_format_3(document: Document) -> Document:
    """Turns a fit of format 3 into format 4.

    The noise of a vector on a map lay along the plane's axes, and not east and north. Dates were days in
    UTC, and the schema itself held their epoch and calendar.
    """
    document["state"]["integrates_predictor"] = _has_linked_footprints(document["state"])
    schema = document["state"]["measurements"]["schema"]
    schema["rotates_data_to_plane"] = True
    if schema.get("epoch"):
        dated = {
            "unit": "day",
            "epoch": schema["epoch"],
            "calendar": schema.get("calendar", ""),
            "zones": ["UTC"],
        }
        if not dated["calendar"]:
            days = _decoded(document["state"]["measurements"]["times"]).max()
            span = np.timedelta64(round(86400 * days), "s")
            dated["last"] = str(np.datetime64(schema["epoch"], "s") + span)
        schema.setdefault("time_axis", {"$record": "TimeAxis", **dated})
    elif schema.get("time"):
        unit = dict(schema["units"]["$pairs"]).get(schema["time"], "")
        schema.setdefault("time_axis", {"$record": "TimeAxis", "unit": unit})
    return document


def _has_linked_footprints(state: Document) -> bool:
    """Returns whether a saved state has a value that covers a line, an area or a period, and has a link."""
    footprints = _decoded(state["measurements"].get("footprints"))
    is_linked = [FAMILIES[name].link != "identity" for name in state["method"].get("families", [])]
    if footprints is None or not any(is_linked):
        return False
    is_extended = (footprints.dimensions > 0) | ~np.isnan(footprints.until)
    values = _decoded(state["measurements"]["values"])
    return not np.isnan(values[np.ix_(is_extended, is_linked)]).all()


# For each older format, the function that turns its document into one of the next format.
FIT_MIGRATIONS: dict[int, Migration] = {1: _fit_from_format_1, 2: _fit_from_format_2, 3: _fit_from_format_3}
CHECKPOINT_MIGRATIONS: dict[int, Migration] = {}


@dataclass(frozen=True)
class _Keys:
    """The keys under which the attributes of a class are saved.

    Attributes:
        kind: The class.
        keys: The keys, separated by white space.
        attributes: The attribute for each key that is not itself the name of its attribute.
    """

    kind: type
    keys: str
    attributes: Mapping[str, str] | None = None

    def read_from(self, instance: object) -> Document:
        """Returns the attributes of an instance by their keys, not yet encoded."""
        return {key: getattr(instance, attribute) for key, attribute in self._pairs()}

    def arguments(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the constructor's keywords. An attribute whose key is not saved keeps its default."""
        return {attribute: saved[key] for key, attribute in self._pairs() if key in saved}

    def _pairs(self) -> list[tuple[str, str]]:
        """Returns each key with the name of its attribute."""
        return [(key, (self.attributes or {}).get(key, key)) for key in self.keys.split()]


class _SchemaKeys(_Keys):
    """The keys of a `Schema`. In place of `extra_names`, each extra role is saved under its own keyword.

    A role of one column is saved as its name or None, and any other as a list of names. The keys `epoch` and
    `calendar` of the earlier formats repeat those of the time axis.
    """

    def read_from(self, instance: Any) -> Document:
        by_role: Document = {}
        for role in EXTRA_ROLES:
            names = instance.extra_names.get(role.keyword, [])
            by_role[role.keyword] = next(iter(names), None) if role.form is Form.COLUMN else names
        axis = instance.time_axis or TimeAxis()
        document = super().read_from(instance) | {"epoch": axis.epoch, "calendar": axis.calendar}
        return _with_key_replaced(document, "extra_names", by_role)

    def arguments(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        extra_names = {}
        for role in EXTRA_ROLES:
            if names := saved.get(role.keyword):
                extra_names[role.keyword] = [names] if role.form is Form.COLUMN else names
        return super().arguments(saved) | {"extra_names": extra_names}


class _MeasurementKeys(_Keys):
    """The keys of `Measurements`. In place of `extra_arrays`, each role's keyword has its array or None."""

    def read_from(self, instance: Any) -> Document:
        by_role = {role.keyword: instance.extra_arrays.get(role.keyword) for role in roles_with_arrays()}
        return _with_key_replaced(super().read_from(instance), "extra_arrays", by_role)

    def arguments(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        keywords = [role.keyword for role in roles_with_arrays() if saved.get(role.keyword) is not None]
        return super().arguments(saved) | {"extra_arrays": {keyword: saved[keyword] for keyword in keywords}}


@dataclass(frozen=True)
class _SavedPrior:
    """The one form in which every kind of prior is saved. `first` and `second` are its hyperparameters."""

    name: str
    kind: str
    first: float
    second: float
    nu_name: str = ""

    def prior(self) -> Prior:
        return PRIOR_KINDS[self.kind](self.name, self.first, self.second, nu_name=self.nu_name)


def _with_key_replaced(document: Document, key: str, entries: Document) -> Document:
    """Returns a copy of a document that has several entries at the position of one key."""
    replaced: Document = {}
    for name, value in document.items():
        replaced |= entries if name == key else {name: value}
    return replaced


_FIT = _Keys(
    FitRecord,
    """model engine n converged loglik loglik_error parameters coefficients free score fisher products
    seconds warnings options aic steps dropped ranks mesh units transform reml nonlinearity
    engine_reason loo profiles reading mesh_note solving cv families linearise laplace log_prior
    practical_ranges""",
)
_ESTIMATE = _Keys(Estimate, "value stderr interval fixed profile_interval mesh_shift mesh_error on_mesh")
_STATE = _Keys(
    FitState,
    "model options values measurements outputs method meshes known_inputs bounds integrates_predictor",
    {"model": "reference"},
)
_CHECKPOINT = _Keys(SearchState, "values steps rough", {"rough": "is_rough"})
# The only classes that a file can name.
_RECORDS = {
    "Dataset": _Keys(Dataset, "file name shape modified"),
    "Footprints": _Keys(Footprints, "dimensions measures edges edge_counts until"),
    "Frame": _Keys(Frame, "projection geographic unit turned spherical scales"),
    "Grid": _Keys(Grid, "cell_type nodes tags"),
    "KnownInput": _Keys(KnownInput, "label points grid_shape times values own data anchor slack"),
    "Measurements": _MeasurementKeys(
        Measurements,
        """schema coordinates rows values covariates times replicates known_noise dropped notes source
        remarks footprints settings labels extra_arrays censoring""",
    ),
    "Mesh": _Keys(
        Mesh,
        """points cells cell_type cell_tags facets facet_tags facet_names cell_names further_cell_tags
        is_sample""",
    ),
    "MeshFile": _Keys(MeshFile, "nodes grids frame"),
    "MeshPlan": _Keys(
        MeshPlan,
        """focus cell_size margin settled has_pde region mesh field_mesh scales design_lengths rising
        spherical halved""",
    ),
    "Method": _Keys(
        Method,
        "mean transform reml engine tol seed petsc ranks_per_solve solver rank fisher "
        "families linearise priors",
    ),
    "Prior": _Keys(_SavedPrior, "name kind first second nu_name"),
    "Raster": _Keys(Raster, "x y values unit geographic grid_mapping axis_unit"),
    "Schema": _SchemaKeys(
        Schema,
        """coords values units time time_axis replicate covariates levels known_noise grid_mapping frame
        was_along_grid noise_is_untransformed rasters ends shapes until measure settings
        extra_names missing decimal ranges rotates_data_to_plane forms vectors counts""",
    ),
    "TimeAxis": _Keys(TimeAxis, "unit epoch calendar zones date_format order last"),
}


def record_document(record: FitRecord) -> Document:
    """Returns the top level of a saved fit: its format and its results, in JSON's types."""
    return _plain({"format": FIT_FORMAT, **_FIT.read_from(record)})


def state_document(state: FitState, path: Path) -> Document:
    """Returns what a saved fit holds under `state`. A mesh too large for that is written beside `path`."""
    state = _with_mesh_files(
        state, lambda mesh: mesh.whole() if is_stream(path) else mesh.copied_beside(path.resolve())
    )
    saved = replace(state, reference=state.model_reference(), method=_without_machine_settings(state.method))
    document = {key: _encoded(value) for key, value in _STATE.read_from(saved).items()}
    # Nothing is read from these again. They are named so that no prediction is written over one of them.
    sources = [name for name in state.inputs if name != state.path and name.suffix != ".py"]
    return document | {"sources": [os.path.relpath(name, path.resolve().parent) for name in sources]}


def parse_fit(document: Document, path: Path) -> tuple[dict[str, Any], FitState]:
    """Returns the keywords of a `FitRecord`, and the fit's state, from a saved fit of any known format."""
    document = _migrated(document, "format", FIT_FORMAT, FIT_MIGRATIONS, path)
    record = _FIT.arguments(document)
    for name in ("parameters", "coefficients"):
        record[name] = {key: _estimate(saved) for key, saved in record[name].items()}
    for name in ("score", "fisher"):
        record[name] = None if record[name] is None else np.array(record[name], dtype=float)
    parts = _STATE.arguments({key: _decoded(value) for key, value in document["state"].items()})
    sources = [(path.resolve().parent / name).resolve() for name in document["state"].get("sources", [])]
    state = FitState(model=None, inputs=[path.resolve(), *sources], path=path.resolve(), **parts)
    state = _with_mesh_files(state, lambda mesh: mesh.found_in(path.resolve().parent))
    return record, replace(state, method=_without_machine_settings(state.method))


def checkpoint_document(state: SearchState, fingerprint: str) -> Document:
    return {"checkpoint": CHECKPOINT_FORMAT, "fit": fingerprint, **_CHECKPOINT.read_from(state)}


def parse_checkpoint(document: Document, path: Path) -> tuple[SearchState, str]:
    """Returns the state of the search, and the fingerprint of the fit that it belongs to."""
    document = _migrated(document, "checkpoint", CHECKPOINT_FORMAT, CHECKPOINT_MIGRATIONS, path)
    saved = SearchState(**_CHECKPOINT.arguments(document))
    values = {name: float(value) for name, value in saved.values.items()}
    return SearchState(values, int(saved.steps), bool(saved.is_rough)), document["fit"]


def _migrated(
    document: Document, key: str, newest: int, migrations: Mapping[int, Migration], path: Path
) -> Document:
    """Returns a document in the `newest` format, or refuses a newer one. `key` holds its format's number."""
    if document[key] > newest:
        raise InputError(
            f"{path} has format {document[key]}; this physmle reads up to {newest}, so upgrade it"
        )
    for number in range(document[key], newest):
        document = migrations[number](document)
    return document


def _with_mesh_files(state: FitState, change: Callable[[MeshFile], GivenMesh]) -> FitState:
    """Returns the state with `change` applied to each of its meshes that is a `MeshFile`."""
    if state.meshes is None:
        return state
    mesh, field_mesh = (
        change(given_mesh) if isinstance(given_mesh, MeshFile) else given_mesh
        for given_mesh in (state.meshes.mesh, state.meshes.field_mesh)
    )
    return replace(state, meshes=replace(state.meshes, mesh=mesh, field_mesh=field_mesh))


def _without_machine_settings(method: Method) -> Method:
    """Returns the method with the default PETSc options, ranks per solve and solver.

    PETSc options can name files to write and libraries to load, so a saved fit never gives them.
    """
    return replace(method, petsc="", ranks_per_solve=1, solver="auto")


def _estimate(saved: Document) -> Estimate:
    """Returns a saved estimate, with its intervals as tuples again."""
    arguments = _ESTIMATE.arguments(saved)
    arguments |= {name: tuple(entry) for name, entry in arguments.items() if isinstance(entry, list)}
    return Estimate(**arguments)


def _plain(content: Any) -> Any:
    """Returns results as JSON's plain lists and dictionaries, with None for a number that is not finite."""
    if isinstance(content, Estimate):
        content = _ESTIMATE.read_from(content)
    if isinstance(content, np.ndarray | np.generic):
        content = content.tolist()
    if isinstance(content, dict):
        return {key: _plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_plain(element) for element in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def _encoded(content: Any) -> Any:
    """Returns a part of a fit's state in JSON's types, marked with `$array`, `$pairs` and `$record`."""
    if isinstance(content, np.ndarray):
        packed = base64.b64encode(zlib.compress(np.ascontiguousarray(content).tobytes(), 1)).decode()
        return {"$array": packed, "dtype": content.dtype.str, "shape": content.shape}
    if isinstance(content, Prior):
        first, second = content.hyperparameters
        content = _SavedPrior(content.name, content.kind, first, second, content.nu_name)
    for name, keys in _RECORDS.items():
        if type(content) is keys.kind:
            return {
                "$record": name,
                **{key: _encoded(value) for key, value in keys.read_from(content).items()},
            }
    if isinstance(content, dict):
        return {"$pairs": [[key, _encoded(value)] for key, value in content.items()]}
    if isinstance(content, list | tuple):
        return [_encoded(element) for element in content]
    if isinstance(content, np.generic):
        return content.item()
    if not isinstance(content, str | int | float | None):
        raise InputError(
            f"a fit whose option is a {type(content).__name__} cannot be saved; use numbers, text or lists"
        )
    return content


def _decoded(content: Any) -> Any:
    """Rebuilds the arrays, dictionaries and records that `_encoded` wrote. Tuples come back as lists."""
    if isinstance(content, list):
        return [_decoded(element) for element in content]
    if not isinstance(content, dict):
        return content
    if "$array" in content:
        array_bytes = zlib.decompress(base64.b64decode(content["$array"]))
        return np.frombuffer(array_bytes, content["dtype"]).reshape(content["shape"]).copy()
    if "$record" in content:
        keys = _RECORDS[content["$record"]]
        record = keys.kind(**keys.arguments({key: _decoded(value) for key, value in content.items()}))
        return record.prior() if isinstance(record, _SavedPrior) else record
    return {key: _decoded(value) for key, value in content["$pairs"]}
