"""`predict` and `load`, and what a `Fit` computes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from physmle._api import targets
from physmle._api.context import public_call
from physmle._api.preparing import observations_of
from physmle._api.reading import opened, read
from physmle._api.reviving import LiveFit, revive
from physmle._api.settings import checked_settings
from physmle._arrays import Array
from physmle._engines import choice
from physmle._errors import InputError, argument, listing
from physmle._inference import validation
from physmle._inference.diagnostics import unresolved_periods
from physmle._inference.forecasting import forecasts
from physmle._inference.likelihood import Evaluation
from physmle._inference.prediction import Posterior, Sampling, posterior, sampled_outputs
from physmle._inference.problem import Problem
from physmle._io.table import Table
from physmle._io.writing import PathLike
from physmle._keywords import Names, shares_keywords_with, suggests_keywords, whole_number
from physmle._mesh import resolution
from physmle._mesh.mesh import SMALL_NODES
from physmle._model.base import noise_parameter
from physmle._model.registry import ModelLike, is_built_in, source_file
from physmle._model.vectors import vectors_among
from physmle._notices import Code, Notice, texts
from physmle._observations.measurements import Measurements
from physmle._observations.places import read_places
from physmle._observations.transforms import back_transformed, transformed_deviation
from physmle._parallel import Communicator, current_team, team_of
from physmle._results import columns
from physmle._results.fit import Fit, read_fit
from physmle._results.prediction import Layout, Prediction


@suggests_keywords
@shares_keywords_with(read)
def load(path: PathLike, *, model: ModelLike | None = None, comm: Communicator = None) -> Fit:
    """Opens a saved fit. It runs no code from the file. Collective.

    Args:
        path: A file from `Fit.save`, or from the command's `--out`.
        model: The fitted model, for `predict`, where it is neither installed nor a plugin file that
            you have fitted on this account and left unchanged.

    Returns:
        The fit.

    Example:
        >>> physmle.fit("matern", survey).save("fit.json")
        >>> physmle.load("fit.json").model
        'matern'
    """
    team = team_of(comm)
    with team.together():
        return read_fit(path, model, FitComputations(), team)


@suggests_keywords
@shares_keywords_with(load, read)
def predict(
    fit: Fit | PathLike,
    points: Any = None,
    *,
    grid: int | Sequence[int] | None = None,
    on_mesh: bool = False,
    outputs: Names = None,
    at: Mapping[str, Any] | None = None,
    with_noise: bool = False,
    one_step_ahead: bool = False,
    draws: int = 0,
    samples: int | None = None,
    seed: int = 0,
    model: ModelLike | None = None,
    engine: str | None = None,
    tol: float | None = None,
    ranks_per_solve: int | None = None,
    solver: str | None = None,
    coords: Names = None,
    select: Mapping[str, Any] | None = None,
    ends: Names = None,
    shapes: str | None = None,
    until: str | None = None,
    measure: str | None = None,
    missing: Any = None,
    decimal: str | None = None,
    date_format: str | None = None,
    progress: bool | None = None,
    comm: Communicator = None,
) -> Prediction:
    """The mean and standard deviation of outputs, given the data (kriging). Collective.

    The standard deviations allow for the regression being estimated, but not the parameters.

    Args:
        fit: A `Fit`, or the path of a saved one.
        points: Anything that `read` takes, with the fit's coordinates and covariates.
        grid: Instead, a grid over the data: the count along its longest side, or along each axis.
        on_mesh: Instead, the nodes of the model's mesh. If that is distributed, each rank gets its own
            nodes alone, and `save` writes them as a `.pvtu` file.
        outputs: Names of value columns or of hidden fields; `"all"` for all. By default, the values.
        at: One time, replicate or setting of a `Column` for all points, by the name of its column.
        with_noise: Predict new measurements, not the signal.
        one_step_ahead: The points have measured values of their own, which may be blank. Each is forecast
            from the fit's data and from those of earlier times, at the fit's parameters and coefficients.
        draws: How many conditional draws to add.
        samples: Estimate the standard deviations from this many simulations. By default they are
            exact for up to 4,000 values, and from 4,000 simulations for more. The sparse engine
            needs none, at any size.
        seed: The seed of the draws and simulations.
        engine: By default the fit's; or `sparse` in place of `dense` for a map, where it applies.
            A fit with a fixed `rank`, or by `spiked`, predicts through `hodlr` to the tolerance.
        tol: By default the fit's. One over 0.01 counts as 0.01.
        ranks_per_solve: As for `fit`. By default a large mesh is shared as in the fit, or as memory demands.
        solver: As for `fit`, and with the same default.
        progress: False hides the progress bars that long work shows on a terminal.
        comm: The ranks that make this call together; by default, those that made or loaded the fit.

    Returns:
        Columns `<name>_mean`, `<name>_sd` and `<name>_draw<k>`, in the data's units and axes. Under
        a transform they are moments of the back-transformed value, and `log_<name>_mean` and so on
        are added. They are NaN at grid points outside the mesh, and where a covariate is missing.

    Example:
        >>> fit = physmle.fit("matern", survey)
        >>> prediction = physmle.predict(fit, {"x": [0.5, 3.0], "y": [0.5, 3.0]})
        >>> near, far = prediction["value_sd"]
        >>> bool(near < far)
        True
    """
    keywords = dict(locals())
    settings = checked_settings(
        {"engine": engine, "tol": tol, "ranks_per_solve": ranks_per_solve, "solver": solver}
    )
    sampling = Sampling(
        draws=whole_number("draws", draws, 0, 100_000),
        samples=None if samples is None else whole_number("samples", samples, 2),
        seed=whole_number("seed", seed, 0),
    )
    if (points is not None) + (grid is not None) + bool(on_mesh) != 1:
        choices = f"{argument('points')}, {argument('grid')} and {argument('on_mesh')}"
        raise InputError(f"say where to predict with one of {choices}")
    if one_step_ahead and (points is None or draws):
        raise InputError(f"{argument('one_step_ahead', True)} needs {argument('points')}, and gives no draws")
    if not isinstance(fit, Fit):
        fit = load(fit, model=model, comm=comm)
    elif model is not None and fit._state.model is None:
        fit = replace(fit, _state=replace(fit._state, model=model))

    with _using(fit, comm, progress) as live:
        _regroup(live, settings.ranks_per_solve, solver, engine, bool(on_mesh))
        wanted = targets.wanted_outputs(live.problem, outputs)
        places, layout = _places(live, keywords)
        request = _Request(wanted, sampling, with_noise, points is None, engine, tol, bool(one_step_ahead))
        changes = _changes_since_saved(fit, live)
        prediction = _prediction(live, places, layout, request)
        prediction.warnings[:0] = texts(changes)
        return prediction


shares_keywords_with(predict)(Fit.predict)


class FitComputations:
    """The `Computations` of every fit."""

    def predict(self, fit: Fit, **keywords: Any) -> Prediction:
        return predict(fit, **keywords)

    def predict_at_data(self, fit: Fit, rows: Array, comm: Communicator) -> Prediction:
        """At some rows of the fitted data, for the map of a fit that cannot be predicted on a grid."""
        places = fit._state.measurements.subset(rows)
        layout = Layout(places, Table("the data", {}, {}, places.rows), {})
        with _using(fit, comm) as live:
            return _prediction(
                live, places, layout, _Request(targets.wanted_outputs(live.problem, None), Sampling())
            )

    def residuals(self, fit: Fit, comm: Communicator) -> pd.DataFrame:
        with _using(fit, comm) as live:
            residuals, deviations = leave_one_out(live)
        observations = live.problem.observations
        data = observations.measurements
        return pd.DataFrame(
            {
                "row": data.rows[observations.rows],
                **dict(zip(data.schema.coords, data.coordinates[observations.rows].T, strict=True)),
                "output": np.array(data.schema.values)[observations.columns],
                "observed": observations.values,
                "residual": residuals,
                "sd": deviations,
                "standardised": residuals / deviations,
            }
        )

    def measured_vectors(self, fit: Fit, comm: Communicator) -> list[tuple[str, str]]:
        """The pairs of the data's columns that form vectors."""
        with _using(fit, comm) as live:
            return _vectors(live.problem, targets.wanted_outputs(live.problem, None))


def leave_one_out(live: LiveFit) -> tuple[Array, Array]:
    """The leave-one-out residuals of a fit, and their standard deviations. Collective."""
    problem = live.problem
    engines = choice.choose_for_residuals(problem.method.engine)
    return engines.run(lambda engine: validation.leave_one_out(live.evaluation(problem.with_engine(engine))))[
        0
    ]


@dataclass(frozen=True)
class _Request:
    """What to predict and how. With `skips_outside`, a place outside the mesh gets NaN and is no error."""

    outputs: dict[str, str]
    sampling: Sampling
    with_noise: bool = False
    skips_outside: bool = False
    engine: str | None = None
    tol: float | None = None
    one_step_ahead: bool = False


@contextmanager
def _using(fit: Fit, comm: Communicator, progress: bool | None = None) -> Iterator[LiveFit]:
    team = team_of(comm, fit._team)
    with public_call(team, progress, fit._state.method.petsc):
        yield revive(fit._state)


def _regroup(
    live: LiveFit, ranks_per_solve: int | None, solver: str | None, engine: str | None, on_mesh: bool
) -> None:
    """Changes how the model is solved, where the user asks for that or the prediction needs it."""
    team = current_team()
    discretised = live.problem.discretised
    is_small = discretised.mesh is None or discretised.mesh.node_count <= SMALL_NODES
    is_shared = discretised.solving.ranks_per_solve > 1
    # A small mesh is best held whole: every engine and every kind of file can then serve.
    size = ranks_per_solve or (1 if is_small else discretised.solving.ranks_per_solve)
    if on_mesh and size > 1 and team.size % size == 0:
        size = team.size
    needs_whole = engine == "sparse" and (is_shared or discretised.solving.is_checkpointed)
    if size != discretised.solving.ranks_per_solve or solver or needs_whole:
        live.solve_with(size, solver or live.problem.method.solver, "sparse" if engine == "sparse" else None)


def _places(live: LiveFit, keywords: Mapping[str, Any]) -> tuple[Measurements, Layout]:
    """The places that the keywords of `predict` name: in the fit's coordinates, and as they are shown."""
    problem = live.problem
    schema = live.state.measurements.schema
    mesh = None
    own_nodes = None
    if keywords["points"] is not None:
        data = opened(keywords["points"], keywords)
    elif keywords["on_mesh"]:
        data, mesh, own_nodes = targets.mesh_nodes(problem)
    else:
        data = targets.grid_points(problem, keywords["grid"])
    with current_team().together():
        constants = targets.constant_columns(schema, keywords["at"] or {})
        fitted = live.state.measurements
        if keywords["one_step_ahead"] and fitted.times is None:
            raise InputError(f"{argument('one_step_ahead', True)} needs a fit in time")
        places = read_places(data, fitted, constants, keywords["with_noise"], keywords["one_step_ahead"])
        fitted.replicates_of(places.as_fitted)  # it refuses new ones
    inputs = [*live.state.inputs, *data._paths, *filter(None, [source_file(problem.discretised.model)])]
    return places.as_fitted, Layout(places.as_given, places.table, {}, mesh, inputs, own_nodes=own_nodes)


def _prediction(live: LiveFit, places: Measurements, layout: Layout, request: _Request) -> Prediction:
    is_part = layout.own_nodes is not None
    is_usable, notices = _usable_places(live.problem, places, request.skips_outside and not is_part)
    places = places.subset(is_usable)
    notices += _caveats(live, request)
    notices += unresolved_periods(live.problem.discretised, places, live.state.values)
    found, numerical_notices = _posterior(
        live, places, request, layout.own_nodes[is_usable] if layout.own_nodes is not None else None
    )
    if is_part:
        text = "the mesh is distributed, so each rank has the rows of its own part alone"
        notices.append(Notice(Code.PREDICTION, text))
    if request.with_noise:
        noise = _noise_variances(live, places, list(request.outputs.values()), found)
        replicates = live.state.measurements.replicates_of(places)
        found = columns.with_measurement_noise(found, noise, request.sampling.seed, replicates, places.times)

    schema = live.state.measurements.schema
    results: dict[str, Array] = {}
    units = {name: layout.places.schema.units.get(name) for name in layout.places.schema.coords}
    for index, (name, output) in enumerate(request.outputs.items()):
        transform = live.state.method.transform if output in live.state.outputs else "none"
        own_columns = columns.output_columns(name, found, index, transform)
        units |= {column: schema.units.get(name) for column in own_columns if column.startswith(f"{name}_")}
        results |= own_columns
    known_units = {name: unit for name, unit in units.items() if unit}
    layout = replace(layout, units=known_units, vectors=_vectors(live.problem, request.outputs))
    sd_error = float(1 / np.sqrt(2 * found.samples)) if found.samples else 0.0
    warnings = texts(notices + numerical_notices)
    return Prediction(columns.on_all_rows(results, is_usable), layout, sd_error, warnings, current_team())


def _changes_since_saved(fit: Fit, live: LiveFit) -> list[Notice]:
    """A plugin may read files or import code that has changed. Its likelihood then shows it."""
    problem = live.problem.with_method(rank=None)
    if live.state.reference is None or is_built_in(problem.discretised.model):
        return []
    engines = choice.choose_for_residuals(problem.method.engine)
    at, _ = engines.run(lambda engine: live.evaluation(problem.with_engine(engine)))
    loglik = at.loglik + problem.loglik_offset
    if abs(loglik - fit.loglik) <= 0.01 + 1e-9 * abs(loglik) + 2 * (at.error + fit.loglik_error):
        return []
    text = (
        f"the model has changed since it was fitted: its log-likelihood is now {loglik:.6g}, and was "
        f"{fit.loglik:.6g}. Does it read a file that differs? Fit it again"
    )
    return [Notice(Code.PREDICTION, text)]


def _caveats(live: LiveFit, request: _Request) -> list[Notice]:
    """Warnings of outputs that are not quite what their names suggest."""
    schema = live.state.measurements.schema
    found = []
    if schema.was_along_grid and set(request.outputs) & set(schema.values):
        found.append(
            f"{listing(schema.values)} are predicted as eastward and northward, not along the file's grid"
        )
    hidden = [name for name, output in request.outputs.items() if output not in live.state.outputs]
    if hidden and (terms := live.problem.observations.regression.names):
        found.append(
            f"the fitted regression ({listing(terms)}) is added to {listing(schema.values)} alone, and is no "
            f"part of {listing(hidden)}"
        )
    if sampled := [name for name in hidden if request.outputs[name] in sampled_outputs(live.problem)]:
        found.append(f"{listing(sampled)}: as a nonlinear function, its mean comes from conditional draws")
    return [Notice(Code.PREDICTION, text) for text in found]


def _usable_places(problem: Problem, places: Measurements, skips_outside: bool) -> tuple[Array, list[Notice]]:
    notices = [Notice(Code.READING, note) for note in places.notes]
    is_usable = ~np.isnan(places.covariates).any(axis=1)
    if not is_usable.all():
        text = f"{(~is_usable).sum():,} point(s) lack a covariate, and get no prediction"
        notices.append(Notice(Code.PREDICTION, text))
    if skips_outside:
        is_usable &= problem.discretised.covers(places.points)
    if not is_usable.any():
        raise InputError("no point has all covariates and lies within the mesh")
    return is_usable, notices


def _posterior(
    live: LiveFit, places: Measurements, request: _Request, own_nodes: Array | None
) -> tuple[Posterior, list[Notice]]:
    """Kriges, on meshes that reach the places and with an engine that suits their number."""
    method = live.problem.method
    work = replace(live.problem.workload(live.state.values), rank=None)
    exact_points = 0 if request.sampling.samples else len(places.rows)
    engines = choice.choose_for_prediction(method.engine, request.engine, work, exact_points, current_team())
    if request.engine not in (None, "auto", method.engine):
        choice.choose(
            engines.engine, work, current_team(), current_team().ranks_per_solve, solver=method.solver
        )
    problem = live.problem.with_method(rank=None, tol=request.tol or method.tol)
    notices: list[Notice] = []
    if problem.discretised.plan and own_nodes is None:
        plan, notices = resolution.for_prediction(problem.discretised.plan, places.covered_points)
        problem = problem.with_meshes(plan)

    def krige(engine: str) -> tuple[Posterior, float]:
        at = live.evaluation(problem.with_engine(engine))
        if request.one_step_ahead:
            return _forecasts(problem.with_engine(engine), at, places, list(request.outputs.values()))
        return posterior(
            problem, at, places, list(request.outputs.values()), request.sampling, own_nodes
        ), at.error

    (found, error), _ = engines.run(krige)
    if found.samples:
        text = f"standard deviations come from {found.samples:,} simulations; their relative standard error"
        notices.append(Notice(Code.APPROXIMATION, f"{text} is {1 / np.sqrt(2 * found.samples):.1%}"))
    if not current_team().all(np.isfinite(found.mean)):
        text = "an output is not finite in some conditional draws, and gets no prediction at those points"
        notices.append(Notice(Code.PREDICTION, text))
    if error > 1:
        text = f"the covariance could be factored only roughly (log-likelihood error {error:.2g})"
        notices.append(Notice(Code.INACCURATE, f"{text}, so the map may be inaccurate"))
    return found, notices


def _forecasts(
    problem: Problem, at: Evaluation, places: Measurements, outputs: list[str]
) -> tuple[Posterior, float]:
    """Also the error of the log-likelihood of all data. Rows up to the fit's last time add no data."""
    if nonlinear := set(outputs) & set(sampled_outputs(problem)):
        raise InputError(f"{listing(sorted(nonlinear))} is nonlinear, and has no one-step-ahead forecast")
    fitted = problem.observations.measurements
    assert fitted.times is not None
    gaps = np.isnan(places.values + (0 if places.known_noise is None else places.known_noise))
    is_new = (places.times > fitted.times.max()) & ~gaps.all(axis=1)
    later = replace(places, values=np.where(gaps, np.nan, places.values)).subset(is_new)
    observations = observations_of(
        problem.discretised.model, fitted.followed_by(later), problem.observations.outputs, problem.method
    )
    extended = problem.with_observations(observations)
    extended = extended.with_engine(choice.choose_for_forecasts(extended.workload(at.values), current_team()))
    at_all = extended.likelihood.at(at.values, problem.method.tol, rough=True)
    return forecasts(problem, at.coefficients, extended, at_all, places, outputs), at_all.error


def _noise_variances(
    live: LiveFit, places: Measurements, outputs: list[str], signal: Posterior
) -> dict[int, Array]:
    """The variance of new measurements' errors, by the index of each measured output."""
    measured = live.state.outputs
    variances = {}
    for index, output in enumerate(outputs):
        if output in measured:
            deviation = live.state.values[noise_parameter(live.problem.discretised.model, output)]
            variances[index] = np.full(len(places.rows), deviation**2)
            if (known := places.known_noise) is not None:
                own = known[:, min(measured.index(output), known.shape[1] - 1)]
                if live.state.measurements.schema.noise_is_untransformed:
                    transform = live.state.method.transform
                    own = transformed_deviation(
                        own, back_transformed(signal.mean[:, index], transform), transform
                    )
                variances[index] += own**2
    return variances


def _vectors(problem: Problem, outputs: Mapping[str, str]) -> list[tuple[str, str]]:
    """The pairs of names in a result that form vectors."""
    names = {output: name for name, output in outputs.items()}
    return [
        (names[first], names[second]) for first, second in vectors_among(problem.discretised.model, names)
    ]
