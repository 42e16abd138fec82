"""`predict`."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.sparse

from physmle._api.places import fixed_columns, meshed_for, own_places
from physmle._api.prediction import Layout, Prediction
from physmle._api.problem import Problem, noise_name
from physmle._api.result import Fit, load
from physmle._api.settings import opened, settings_from, whole_number
from physmle._api.storage import Stored
from physmle._api.working import working
from physmle._arrays import Array
from physmle._covariance.operator import Sites, Values
from physmle._engines import choice
from physmle._errors import InputError, NumericalError, unknown
from physmle._io import extraction
from physmle._io.data import Names, listed
from physmle._io.measurements import Measurements
from physmle._io.table import Table
from physmle._io.writing import PathLike
from physmle._model.registry import ModelLike
from physmle._parallel import world
from physmle._stats.kriging import Kriging, Targets

# A sampled standard deviation then has a standard error of 1.1%. Up to as many targets, exact
# ones cost no more.
SAMPLES = 4000
_READING = ("coords", "select", "missing", "decimal", "date_format")


@dataclass(frozen=True)
class Request:
    """The keywords of `predict`. With `skip_outside`, a place outside the mesh gets NaN and is no error."""

    with_noise: bool = False
    draws: int = 0
    samples: int | None = None
    seed: int = 0
    skip_outside: bool = False


def predict(
    fit: Fit | PathLike,
    points: Any = None,
    *,
    grid: int | Sequence[int] | None = None,
    on_mesh: bool = False,
    outputs: Names = None,
    at: Mapping[str, Any] | None = None,
    with_noise: bool = False,
    draws: int = 0,
    samples: int | None = None,
    seed: int = 0,
    model: ModelLike | None = None,
    engine: str | None = None,
    tol: float | None = None,
    **reading: Any,
) -> Prediction:
    """The mean and standard deviation of outputs, given the data. Collective.

    The standard deviations allow for the regression being estimated, but not the parameters.

    Args:
        fit: A `Fit`, or the path of a saved one.
        points: Anything that `read` takes, with the fit's coordinates and covariates.
        grid: Instead, a grid over the data: the count along its longest side, or along each axis.
        on_mesh: Instead, the nodes of the model's mesh.
        outputs: Names of value columns or of hidden fields; `"all"` for all. By default, the values.
        at: One time or replicate for all points, by the name of its column.
        with_noise: Predict new measurements, not the signal.
        draws: How many conditional draws to add.
        samples: Estimate the standard deviations from this many simulations. By default they are
            exact for up to 4,000 values, and from 4,000 simulations for more. The sparse engine
            needs none, at any size.
        seed: Of the draws and simulations.
        model: As for `load`.
        engine: By default the fit's; or `sparse` in place of `dense` for a map, where it applies.
            A fit with a fixed `rank`, or by `spiked`, predicts through `hodlr` to the tolerance.
        tol: By default the fit's. One over 0.01 counts as 0.01.
        reading: `coords`, `select`, `missing`, `decimal` and `date_format`, as for `read`.

    Returns:
        Columns `<name>_mean`, `<name>_sd` and `<name>_draw<k>`, in the data's units and axes. Under
        a transform they are moments of the back-transformed value, and `log_<name>_mean` and so on
        are added. They are NaN at grid points outside the mesh, and where a covariate is missing.
    """
    settings_from(reading | {"engine": engine, "tol": tol}, (*_READING, "engine", "tol"))
    draws, seed = whole_number("draws", draws, 0, 100_000), whole_number("seed", seed, 0)
    samples = None if samples is None else whole_number("samples", samples, 2)
    if (points is not None) + (grid is not None) + bool(on_mesh) != 1:
        raise InputError("say where to predict with one of POINTS, --grid and --on-mesh")
    stored = (fit if isinstance(fit, Fit) else load(fit, model=model))._stored
    problem = stored.problem()
    with working(problem.method.petsc, problem.method.ranks_per_solve):
        if engine == "spiked":
            raise InputError("the spiked engine is a baseline for likelihoods, and makes no maps")
        problem = problem.by("hodlr") if problem.method.is_surrogate else problem
        if engine not in (None, "auto", problem.method.engine) or tol:
            problem = _computed_by(problem, stored.values, engine, tol)
        wanted = _wanted(problem, outputs)
        data, mesh = (opened(points, reading), None) if points is not None else own_places(problem, grid)
        with world().together():
            places, table = extraction.places(
                data, problem.measurements.schema, fixed_columns(problem, at or {}), with_noise
            )
        layout = Layout(places, table, {}, mesh, [*stored.inputs, *filter(None, [data._path])])
        request = Request(with_noise, draws, samples, seed, points is None)
        # Sparse variances are as exact as dense ones, and for a map far cheaper.
        is_map = len(places.rows) > 300 and samples is None and problem.method.engine == "dense"
        if is_map and engine in (None, "auto") and problem.workload(stored.values).latent:
            with contextlib.suppress(NumericalError):
                return _predict(stored, problem.by("sparse"), layout, wanted, request)
        return _predict(stored, problem, layout, wanted, request)


def predict_at_data(fit: Fit, rows: Array) -> Prediction:
    """At some rows of the fitted data, for a map of a fit that cannot be predicted on a grid."""
    problem, data = fit._stored.problem(), fit._stored.measurements
    arrays: dict[str, Any] = {
        each.name: value[rows]
        for each in fields(data)
        if isinstance(value := getattr(data, each.name), np.ndarray)
    }
    layout = Layout(replace(data, **arrays, notes=[]), Table("the data", {}, {}, data.rows[rows]), {})
    with working(problem.method.petsc, problem.method.ranks_per_solve):
        return _predict(fit._stored, problem, layout, _wanted(problem, None), Request())


def _computed_by(problem: Problem, values: Values, engine: str | None, tol: float | None) -> Problem:
    name = engine if engine not in (None, "auto") else problem.method.engine
    choice.choose(str(name), problem.workload(values), world(), problem.method.ranks_per_solve)
    return replace(problem, method=replace(problem.method, engine=str(name), tol=tol or problem.method.tol))


def _predict(
    stored: Stored, problem: Problem, layout: Layout, wanted: dict[str, str], request: Request
) -> Prediction:
    places = layout.places
    usable = ~np.isnan(places.covariates).any(axis=1)
    warnings = places.notes + [f"{(~usable).sum():,} point(s) lack a covariate, and get no prediction"] * int(
        not usable.all()
    )
    if request.skip_outside:
        usable &= problem.discretised.covers(places.points)
    if not usable.any():
        raise InputError("no point has all covariates and lies within the mesh")
    problem = meshed_for(problem, places.points[usable], warnings)
    mean, variance, drawn, samples = _krige(
        stored, problem, places, np.flatnonzero(usable), list(wanted.values()), request
    )
    columns: dict[str, Array] = {}
    schema = problem.measurements.schema
    units = dict(
        zip(places.schema.coords, (schema.units.get(name, "") for name in schema.coords), strict=True)
    )
    for index, (name, output) in enumerate(wanted.items()):
        measured, parts = output in problem.outputs, [mean[:, index], variance[:, index], drawn[:, index]]
        if request.with_noise and measured:
            noise = np.full(len(usable), stored.values[noise_name(problem.discretised.model, output)] ** 2)
            if places.known_noise is not None:
                noise += (
                    places.known_noise[:, min(problem.outputs.index(output), places.known_noise.shape[1] - 1)]
                    ** 2
                )
            white = np.random.default_rng([request.seed, 5, index]).standard_normal(parts[2].shape)
            parts[1:] = parts[1] + noise, parts[2] + np.sqrt(noise)[:, None] * white
        found = _columns(name, parts, problem.method.transform if measured else "none")
        units |= {key: schema.units.get(name, "") for key in found if key.startswith(f"{name}_")}
        columns |= found
    sd_error = float(1 / np.sqrt(2 * samples)) if samples else 0.0
    if samples:
        warnings.append(
            f"standard deviations come from {samples:,} simulations; their relative "
            f"standard error is {sd_error:.1%}"
        )
    if (error := stored.evaluation(problem).error) > 1:
        warnings.append(
            f"the covariance could be factored only roughly (log-likelihood error {error:.2g}), "
            "so the map may be inaccurate"
        )
    names = {output: name for name, output in wanted.items()}
    vectors = [
        (names[pair[0]], names[pair[1]])
        for output in names
        if (pair := _vector(output, names)) and output == pair[0]
    ]
    layout = replace(layout, units={key: unit for key, unit in units.items() if unit}, vectors=vectors)
    return Prediction(columns, layout, sd_error, warnings)


def _vector(output: str, outputs: Collection[str]) -> list[str] | None:
    """The two components of the vector that an output belongs to: `u` and `v`, or `u_name` and `v_name`."""
    pair = [letter + output[1:] for letter in "uv"]
    return (
        pair
        if output in pair and output[1:2] in ("", "_") and all(each in outputs for each in pair)
        else None
    )


def _wanted(problem: Problem, outputs: Names) -> dict[str, str]:
    """The model's output for each name in the result."""
    measured = dict(zip(problem.measurements.schema.values, problem.outputs, strict=True))
    every = problem.discretised.graph.outputs if problem.discretised.plan else ()
    known = measured | {name: name for name in every if name not in problem.outputs}
    names = list(known) if listed(outputs) == ["all"] else listed(outputs) or list(measured)
    known = dict(zip(problem.outputs, problem.outputs, strict=True)) | known
    for name in (name for name in names if name not in known):
        raise unknown("output", name, known)
    return {name: known[name] for name in names}


def _krige(
    stored: Stored, problem: Problem, places: Measurements, rows: Array, outputs: list[str], request: Request
) -> tuple[Array, Array, Array, int]:
    """Means, variances and draws by place and output, NaN outside `rows`; and the simulations used."""
    used, draws, seed = 0, request.draws, request.seed
    at, observations, team = stored.evaluation(problem), problem.observations, world()
    labels, (asked, numbers) = problem.measurements.replicate_numbers()[0], places.replicate_numbers()
    mean, variance = np.full((2, len(numbers), len(outputs)), np.nan)
    drawn = np.full((*mean.shape, draws), np.nan)
    shared = np.random.default_rng([seed, 4]).standard_normal((problem.design.shape[1], draws))
    for label in (label for label in asked if label not in labels):
        raise unknown(f"{problem.measurements.schema.replicate} in the fitted data equal to", label, labels)
    sites, mixing, design = _targets(problem, places, rows, outputs)
    # Replicates often share their places, and the model needs each only once.
    keys = np.column_stack([sites.positions(), np.unique(sites.outputs, return_inverse=True)[1]])
    _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    known = len(observations.distinct)
    mixing = scipy.sparse.csr_array(
        (mixing.data, known + index.ravel()[mixing.indices], mixing.indptr),
        (mixing.shape[0], known + len(first)),
    )
    process = problem.discretised.process(observations.distinct + sites[first])
    with team.together():
        joint = process.at(stored.values)
    for number in np.unique(numbers[rows]).tolist():
        own = numbers[rows] == number
        chosen, shape = np.flatnonzero(np.repeat(own, len(outputs))), (-1, len(outputs))
        observation = int(np.argmax(observations.replicates == labels.index(asked[number])))
        kriging = Kriging(at, joint, observation, Targets(mixing[chosen], design[chosen]), team)
        mean[rows[own]] = kriging.mean.reshape(shape)
        found = kriging.direct_variance()
        if found is None and problem.discretised.plan and (request.samples or len(chosen) > SAMPLES):
            found = kriging.sampled_variance(used := request.samples or SAMPLES, [seed, number])
        variance[rows[own]] = (kriging.exact_variance() if found is None else found).reshape(shape)
        if draws:
            drawn[rows[own]] = kriging.draws(draws, [seed, number], shared).reshape(*shape, draws)
    return mean, variance, drawn, used


def _targets(
    problem: Problem, places: Measurements, rows: Array, outputs: list[str]
) -> tuple[Sites, Any, Array]:
    """The model's sites, their matrix to the user's quantities (by place, then output), and the design."""
    points, frame = places.points[rows], places.schema.frame
    every = problem.discretised.graph.outputs if frame.turned and problem.discretised.plan else ()
    turns = frame.turns(points) if frame.turned else None
    terms: list[tuple[int, str, Array]] = []
    for index, name in enumerate(outputs):
        if turns is not None and (pair := _vector(name, every)):
            terms += [(index, each, turns[:, axis, pair.index(name)]) for axis, each in enumerate(pair)]
        else:
            terms.append((index, name, np.ones(len(rows))))
    place = np.tile(np.arange(len(rows)), len(terms))
    names = np.repeat([name for _, name, _ in terms], len(rows))
    sites = Sites(
        points[place],
        names,
        None if places.times is None else places.times[rows][place],
        places.rows[rows][place],
    )
    target = place * len(outputs) + np.repeat([index for index, _, _ in terms], len(rows))
    mixing = scipy.sparse.csr_array(
        (np.concatenate([weight for _, _, weight in terms]), (target, np.arange(len(place))))
    )
    return (
        sites,
        mixing,
        mixing @ problem.regression.design(sites.points, places.covariates[rows][place], names),
    )


def _columns(name: str, parts: Sequence[Array], transform: str) -> dict[str, Array]:
    mean, variance, draws = parts
    modelled = (
        {} if transform == "none" else _columns(f"{transform}_{name}", [mean, variance, draws[:, :0]], "none")
    )
    if transform == "log":
        mean = np.exp(mean + variance / 2)
        variance, draws = mean**2 * np.expm1(variance), np.exp(draws)
    elif transform == "sqrt":
        mean, variance, draws = mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2, draws**2
    drawn = {f"{name}_draw{index}": each for index, each in enumerate(draws.T, 1)}
    return {f"{name}_mean": mean, f"{name}_sd": np.sqrt(variance), **modelled, **drawn}
