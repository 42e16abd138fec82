"""The figures of a fit that need its model: the data with their vectors, and the map. Both are collective."""

from matplotlib.figure import Figure

from physmle._engines.kinds import Form
from physmle._inference.prediction.targets import Sampling
from physmle._io.table import Table
from physmle._observations.reading.places import read_places_at_mean_covariates
from physmle._results import fit_plots
from physmle._results.prediction import Layout
from physmle._results.state import FitResult
from physmle._workflow.prediction import map_points, mapping
from physmle._workflow.prediction.options import PredictOptions
from physmle._workflow.reviving import problem_of

# The most sites at which a figure in three dimensions predicts.
_MOST_SITES = 2000
# The number of simulations that estimate a map's standard deviations, where exact ones would be slow.
_SAMPLES = 400


def data_figure(fit: FitResult) -> Figure:
    """Draws the measurements, with those that the model pairs as vectors."""
    problem = problem_of(fit._state)
    vectors = map_points.vector_pairs(problem, map_points.wanted_outputs(problem, None))
    return fit_plots.data(fit._state.measurements, vectors)


def map_figure(fit: FitResult) -> Figure:
    """Draws the prediction for one replicate and time: on a grid, or in three dimensions at the sites."""
    fit._state.require_present_likelihood()
    problem = problem_of(fit._state)
    data = fit._state.measurements
    dimension = data.coordinates.shape[1]
    rows, constants = fit_plots.snapshot(data)
    outputs = "all" if data.is_placeless.all() else None  # a form has no map, so the hidden outputs are drawn
    if dimension == 3:
        places = data.subset(rows[:: len(rows) // _MOST_SITES + 1])
        layout = Layout(places, Table("the data", {}, {}, places.rows), units={})
        options = PredictOptions(outputs=outputs, parameter_uncertainty=False)
        return mapping.predict_at(fit, problem, places, layout, options).plot()

    samples = None
    grid: int | list[int] = 400 if dimension == 1 else 40
    if problem.discretised.has_cheap_draws and dimension == 2:
        grid = fit_plots.map_grid(data, 80)
        is_dense = problem.method.engine_kind.form is Form.MATRIX
        has_cheap_variances = is_dense and problem.discretised.pde_domain is None
        samples = None if has_cheap_variances else _SAMPLES
    options = PredictOptions(
        grid=grid, outputs=outputs, at=constants, parameter_uncertainty=False, sampling=Sampling(samples)
    )
    if not data.schema.needs_covariate_columns:
        return fit_plots.titled_map(mapping.predict(fit, None, options), constants)
    on_grid = read_places_at_mean_covariates(map_points.grid_over(problem, grid), data, constants)
    layout = Layout(on_grid.as_given, on_grid.table, units={})
    prediction = mapping.predict_at(fit, problem, on_grid.as_fitted, layout, options)
    return fit_plots.titled_map(prediction, constants | {"covariates": "their means"})
