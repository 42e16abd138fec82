"""The public function `fit`, which estimates a model's parameters by maximum likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

from physmle._api.context import public_call
from physmle._api.finishing import new_fit, with_cost, with_left_out_scores
from physmle._api.fit_result import Fit
from physmle._api.reading import opened, read
from physmle._engines.choice import EngineChoice
from physmle._inference.optimise.fisher_scoring import INTERRUPTED
from physmle._inference.optimise.search import OPTIMIZERS, Search, SearchResult, Step
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.uncertainty.mesh_error import MeshStudy, study_meshes
from physmle._inference.validation.folds import Folds, folds_of
from physmle._io.writing.files import PathLike
from physmle._messages.errors import InputError, NumericalError, argument, listing, unknown
from physmle._messages.keywords import Names, listed, shares_keywords_with, suggests_keywords, whole_number
from physmle._messages.notices import Code, Notice
from physmle._messages.progress import report
from physmle._model.registry import ModelLike
from physmle._runtime.team import Communicator, current_team, team_of
from physmle._workflow.assembling import with_mesh_shifts, with_notices, with_profile
from physmle._workflow.checkpoint import Checkpoint
from physmle._workflow.cross_validating import split_of, with_cross_validation
from physmle._workflow.preparing import prepare
from physmle._workflow.settings import checked_settings

_MESH_ERROR = ("auto", "off")


@suggests_keywords
@shares_keywords_with(read)
def fit(
    model: ModelLike,
    data: Any,
    *,
    profile: bool | Names = False,
    mesh_error: str | bool | None = "auto",
    check_mesh: bool = False,
    loo: bool | None = False,
    cv: str | None = None,
    optimizer: str = "scoring",
    max_steps: int = 100,
    checkpoint: PathLike | None = None,
    callback: Callable[[Step], object] | None = None,
    set: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    free: Names = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    options: Mapping[str, Any] | None = None,
    mean: str | None = None,
    transform: str | None = "none",
    reml: bool | None = False,
    family: Names | Mapping[str, str] = "gaussian",
    linearise: str | None = "prior",
    prior: Mapping[str, Any] | None = None,
    mesh: PathLike | None = None,
    field_mesh: PathLike | None = None,
    outline: Any = None,
    cell_size: float | None = None,
    engine: str | None = "auto",
    tol: float | None = 0.01,
    rank: int | None = None,
    fisher: str | None = "probes",
    seed: int | None = 0,
    petsc: str | Mapping[str, Any] | None = None,
    ranks_per_solve: int | None = None,
    solver: str | None = "auto",
    max_memory: float | str | None = None,
    coords: Names = None,
    values: Names = None,
    select: Mapping[str, Any] | None = None,
    time: str | None = None,
    replicate: str | None = None,
    covariates: Names = None,
    factors: Names = None,
    known_noise: Names = None,
    ends: Names = None,
    shapes: str | None = None,
    until: str | None = None,
    measure: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    limits: str | None = None,
    missing: Any = None,
    planar: bool | None = False,
    decimal: str | None = None,
    date_format: str | None = None,
    progress: bool | None = None,
    comm: Communicator = None,
) -> Fit:
    """Maximises the likelihood. Collective: every rank calls it, and gets the same result.

    Args:
        model: An installed name, `"file.py[:Class]"`, or a `Model` or `BlackBox`.
        data: From `read`, or anything that `read` takes, with its keywords given here.
        profile: Also find profile-likelihood intervals: for all free parameters, or those named.
        mesh_error: With `"auto"`, the estimates are found again on other meshes. Their error is removed
            if physmle chose the cells, and what remains widens the intervals. `"off"` skips that.
        check_mesh: Also find how far each estimate would move if all cells were halved.
        loo: Also score the leave-one-out predictions.
        cv: Also cross-validate: by `"blocks"` in space, by `"times"` in consecutive periods, or by the values
            of a column. `"blocks:10"` sets the number of folds. `fit` estimates the parameters again
            without each fold, and `evaluate` holds them.
        optimizer: `"scoring"`, which is Fisher scoring; or `"bfgs"`, as in the paper.
        max_steps: The most steps that the optimiser may take.
        checkpoint: A file to write at each step. If it exists, the fit goes on from there.
        callback: Is called on every rank at each step, with an object that has `number`, `values`,
            `loglik`, `distance` (to the maximum, in standard errors) and `seconds`. By raising
            StopIteration it ends the fit as Ctrl-C does.
        set: Starting values by name. By default they come from the data's own scales.
        fix: Values to hold, by name.
        free: Names of parameters to estimate, though the model holds them by default.
        bounds: `(lower, upper)` by name, within the model's own; None leaves a side as it is.
        options: The model's options, by name, and those that any Matérn field takes: `anisotropy`,
            `scales`, `barriers`, `log_sigma`, `log_length`, `in_time` and `lumped_mass`. Name `nu` in
            `fix` or `free` to use it.
        mean: `"none"`, `"constant"` or `"linear"`: a regression added to each output. By default
            constant, or none for a model with a mean of its own.
        transform: `"log"` or `"sqrt"`: model that function of the values.
        reml: Use the restricted likelihood.
        family: `"gaussian"`, `"student"`, `"poisson"`, `"negative-binomial"`, `"binomial"`, `"gamma"` or
            `"tweedie"`; or one for each value column, in their order or by name. Outside the first two, the
            model is that of the log or logit of the mean, and `noise` is held at 0 unless it is freed.
        linearise: Where a nonlinear model is linearised: at the `"prior"` mean of its fields, or at their
            posterior `"mode"`, which holds for larger fields and takes longer.
        prior: By parameter: `"normal(mean, sd)"`, `"lognormal(median, sd of the log)"`, or
            `"pc(threshold, probability)"`. The last gives the probability that a sigma is above the
            threshold, or that a length or `range` is below it.
        mesh: A Gmsh or XDMF file for the PDE, or with no PDE for the fields.
        field_mesh: A mesh file for the fields beside a PDE.
        outline: A table or array of a polygon's vertices: the PDE's domain, or with no PDE a
            region in which the mesh is to be fine.
        cell_size: The size of the cells in the meshes that are built.
        engine: `"auto"`, `"hodlr"`, `"dense"`, `"sparse"`, `"kalman"` or `"spiked"`.
        tol: The largest error accepted in the log-likelihood.
        rank: One fixed rank for `hodlr`, as in the paper, or the number of spikes. The likelihood is
            then that of the approximate matrix, and `loglik_error` says how far off it is.
        fisher: `"probes"`, or `"exact"` for the information by exact HODLR algebra.
        seed: The seed of all random numbers.
        petsc: PETSc options, as text or a dictionary.
        ranks_per_solve: How many ranks share one distributed mesh and its solves; by default the fewest
            that fit in memory.
        solver: `"direct"` or `"iterative"`, for the model's own equations. By default they are factored
            where the factors fit in memory, and solved by multigrid where they do not.
        max_memory: For all ranks on one machine, in GB or as in `"500M"`; by default what is free.
        progress: Steps always go to the logger `physmle`, at the level INFO. True also prints them to
            standard error. False hides the progress bars that long work shows on a terminal.

    Returns:
        The fit. After Ctrl-C, the best point so far, marked as not converged. SIGTERM also stops the search,
        and then ends the program or runs the program's own handler.

    Raises:
        InputError: For input that cannot be used.
        NumericalError: If the model cannot be evaluated at the start.

    Example:
        >>> fit = physmle.fit("matern", survey, fix={"noise": 0.3})
        >>> print(fit)
        read the data frame: 60 values at 60 sites
        ...
        matern: converged after ... steps; n = 60; ...
        >>> fit.free
        ['sigma', 'length']
    """
    keywords = dict(locals())
    began = perf_counter()
    settings = checked_settings(keywords)
    max_steps = whole_number("max_steps", max_steps, 0)
    if optimizer not in OPTIMIZERS:
        raise unknown("optimizer", optimizer, OPTIMIZERS)
    if mesh_error not in (None, True, False, *_MESH_ERROR):
        raise unknown(f"value of {argument('mesh_error')} called", mesh_error, _MESH_ERROR)

    with public_call(team_of(comm), progress, settings.petsc):
        current_team().last_used.release()
        source = opened(data, keywords)
        split = split_of(cv, source)
        setup = prepare(model, source, settings, split)
        folds = folds_of(split, setup.problem.observations) if split else None
        profiled = _profiled_parameters(profile, setup)
        _require_enough_data(setup)
        if check_mesh and setup.meshes is None:
            raise InputError("a black-box model has no mesh to check")

        with current_team().interruptible():
            search, engine_choice = _maximise(setup, optimizer, max_steps, checkpoint, callback)
            is_interrupted = search.maximum.failure == INTERRUPTED
            notices = [*setup.notices, *search.notices]
            study = None
            if mesh_error not in ("off", False) and not search.maximum.failure:
                try:
                    study = _study_meshes(setup, search, notices)
                except KeyboardInterrupt:
                    is_interrupted = True
                    notices.append(_stopped("the mesh's error was found"))
            setup = replace(setup, notices=notices)
            iterate = search.maximum.iterate
            fitted = new_fit(
                setup,
                search.problem,
                engine_choice,
                search.space,
                iterate,
                maximum=search.maximum,
                study=study,
            )
            if not is_interrupted:
                fitted = _with_extras(fitted, setup, search, study, profiled, check_mesh, bool(loo), folds)
        return with_cost(fitted, search.problem, began)


def _study_meshes(setup: FitSetup, search: SearchResult, notices: list[Notice]) -> MeshStudy | None:
    """Estimates the error that the mesh causes in the estimates.

    It returns None if there is no mesh, if no parameter is estimated within its bounds, or if the study
    fails. A failure is appended to `notices`.
    """
    if setup.meshes is None or len(search.maximum.edges) == len(search.space.names):
        return None
    try:
        return study_meshes(setup, search)
    except (InputError, NumericalError) as error:
        notices.append(
            Notice(Code.MESH, f"the mesh's error was not found, so the intervals leave it out: {error}")
        )
        return None


def _with_extras(
    fitted: Fit,
    setup: FitSetup,
    search: SearchResult,
    study: MeshStudy | None,
    profiled: list[str],
    check_mesh: bool,
    loo: bool,
    folds: Folds | None,
) -> Fit:
    """Returns the fit with the profiles, the mesh check and the validations that were asked for.

    After Ctrl-C it returns the fit with those that are finished, and a warning.
    """
    try:
        for name in profiled:
            report(f"profiling {name}")
            fitted = with_profile(fitted, search, name, study)
        if check_mesh:
            report("evaluating on a refined mesh")
            fitted = with_mesh_shifts(fitted, search)
        if loo:
            fitted = with_left_out_scores(fitted)
        if folds:
            fitted = with_cross_validation(
                fitted, setup, search.problem, search.maximum.values, folds, refits=True
            )
        return fitted
    except KeyboardInterrupt:
        return with_notices(fitted, [_stopped("all profiles and checks were done")])


def _stopped(what: str) -> Notice:
    """Returns the warning that a fit was interrupted after its maximum was found, and before `what`."""
    return Notice(Code.NOT_CONVERGED, f"the maximum was found, but the fit was interrupted before {what}")


def _maximise(
    setup: FitSetup,
    optimizer: str,
    max_steps: int,
    checkpoint_path: PathLike | None,
    callback: Callable[[Step], object] | None,
) -> tuple[SearchResult, EngineChoice]:
    """Searches for the maximum, resuming from any checkpoint. Returns the outcome and the engine used."""
    checkpoint = None if checkpoint_path is None else Checkpoint(checkpoint_path, setup, setup.inputs)

    def on_step(step: Step) -> None:
        if checkpoint:
            checkpoint.write(step)
        if callback and _asks_to_stop(callback, step):
            raise KeyboardInterrupt

    resumed = checkpoint.read() if checkpoint else None
    return Search(setup, optimizer, max_steps, on_step, resumed).run()


def _asks_to_stop(callback: Callable[[Step], object], step: Step) -> bool:
    """Calls the user's callback, and returns whether it raised StopIteration on any rank. Collective.

    Any other error on one rank is raised on all.
    """
    team = current_team()
    stops = False
    with team.together():
        try:
            callback(step)
        except StopIteration:
            stops = True
    return any(team.gather(stops))


def _profiled_parameters(profile: bool | Names, setup: FitSetup) -> list[str]:
    """Returns the names of the free parameters that the `profile` keyword asks for."""
    free = setup.parameters.free_names
    names = free if profile is True else listed(profile or None)
    for name in names:
        if name not in free:
            raise unknown("free parameter", name, free)
    return names


def _require_enough_data(setup: FitSetup) -> None:
    """Raises InputError if the observations are too few for the unknowns, or do not vary."""
    observations = setup.problem.observations
    free = len(setup.parameters.free)
    count, terms = observations.design.shape
    if free and count < free + terms:
        raise InputError(
            f"{count} observation(s) cannot determine {free} parameter(s) and {terms} "
            f"coefficient(s); hold some with {argument('fix')}"
        )
    if free and not all(setup.spreads.values()) and not setup.problem.method.families:
        raise InputError(
            f"{listing(observations.measurements.schema.values)}: the values are constant, or an exact "
            "function of the regression, so there is nothing to fit"
        )
