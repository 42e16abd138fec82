"""The public functions `load`, which opens a saved fit, and `predict`, which predicts from a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

from physmle._api.fit_result import Fit, read_fit
from physmle._api.reading import read
from physmle._io.writing.files import PathLike
from physmle._messages.keywords import Names, shares_keywords_with, suggests_keywords
from physmle._model.registry import ModelLike
from physmle._results.prediction import Prediction
from physmle._runtime.team import Communicator, team_of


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
        return read_fit(path, model, team)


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
    within_cells: bool | None = None,
    one_step_ahead: bool = False,
    total: str | float | None = None,
    by: Names = None,
    parameter_uncertainty: bool | None = None,
    quantiles: float | Sequence[float] = (),
    above: float | Sequence[float] = (),
    draws: int = 0,
    samples: int | None = None,
    seed: int = 0,
    model: ModelLike | None = None,
    engine: str | None = None,
    tol: float | None = None,
    ranks_per_solve: int | None = None,
    solver: str | None = None,
    max_memory: float | str | None = None,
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

    The standard deviations allow for the regression being estimated, and with `parameter_uncertainty` for the
    parameters too.

    Args:
        fit: A `Fit`, or the path of a saved one.
        points: Anything that `read` takes, with the fit's coordinates and covariates.
        grid: Instead, a grid over the data: the count along its longest side, or along each axis.
        on_mesh: Instead, the nodes of the model's mesh. If that is distributed, each rank gets its own
            nodes alone, and `save` writes them as a `.pvtu` file.
        outputs: Names of value columns or of hidden fields; `"all"` for all. By default, the values.
        at: One time, replicate or setting of a `Column` for all points, by the name of its column. A
            replicate that the fit has not seen gets the prior, with a warning.
        with_noise: Predict new measurements, not the signal.
        within_cells: Add the variance that a Matérn field has between the nodes of its mesh. By default
            that is done if physmle chose the cells. On your own mesh or cell size, a warning says if it
            would matter. Draws never have it.
        one_step_ahead: Forecast each place from the data of earlier times alone, at the fit's parameters and
            coefficients. `points` have measured values of their own, which may be blank. Those that come
            after the fit's data count as data too.
        total: Return one row: the sum of each output over the places, on the response's own scale. It names
            the column of their weights, such as the cells' areas, or is one weight for all.
        by: With `total`, return a row for each value of these columns, such as the year.
        parameter_uncertainty: Integrate over the free parameters, under the fit's priors or else weak ones,
            which a warning names. It takes 5 to 25 predictions. By default it is done for totals, unless the
            values were set in `evaluate`. Other predictions warn if it would matter; False silences that.
        quantiles: Probabilities. Each adds a column `<name>_q<probability>`, with that quantile.
        above: Thresholds. Each adds a column `<name>_above_<threshold>`, with its exceedance probability.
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
        max_memory: As for `fit`. By default the fit's, which a saved fit does not keep.
        progress: False hides the progress bars that long work shows on a terminal.
        comm: The ranks that make this call together; by default, those that made or loaded the fit.

    Returns:
        Columns `<name>_mean`, `<name>_sd` and `<name>_draw<k>`, in the data's units and axes. Under
        a transform they are moments of the back-transformed value, and `log_<name>_mean` and so on
        are added. So it is under a family, for the points' own exposure or trials if they have that
        column, and else for one. They are NaN at grid points outside the mesh, and where a covariate is
        missing.

    Example:
        >>> fit = physmle.fit("matern", survey)
        >>> prediction = physmle.predict(fit, {"x": [0.5, 3.0], "y": [0.5, 3.0]})
        >>> near, far = prediction["value_sd"]
        >>> bool(near < far)
        True
    """
    keywords = {name: value for name, value in locals().items() if name != "fit"}
    if not isinstance(fit, Fit):
        fit = load(fit, model=model, comm=comm)
    return fit.predict(**keywords)


shares_keywords_with(predict)(Fit.predict)
