"""The variance of the Matérn fields that a mesh leaves out between its nodes.

On a mesh, a field z is replaced by its interpolant Σ λ_i z_i. That has less variance within a cell than at
the nodes, so a map of standard deviations would show the mesh. With γ the field's variogram,

    the interpolation error has the variance    2 Σ λ_i γ(x - x_i) - Σ λ_i λ_j γ(x_i - x_j),
    the interpolant's deficit of variance is    Σ λ_i λ_j γ(x_i - x_j).

The first is all that is missing where the data determine the nodes, and the second where there are no data.
In between, the data explain the long waves first. If they leave a share s of the variance, what remains is
much like a Matérn field with s times the variance and s^(1/2ν) times the length, since that has the same
short waves. We take the deficit of its interpolant, or the interpolation error if that is larger.

A measurement sees the field itself, so at a lag h from one, at most 2 γ(h) is missing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.special

from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import Values
from physmle._fem.evaluation.pointwise import PointExpression
from physmle._fem.fields.matern import MaternField
from physmle._fem.geometry.domain import Domain
from physmle._fem.linearised.forward_model import ForwardModel
from physmle._fem.tracing.graph import Graph
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.sites import Sites

_POINTS_AT_ONCE = 20_000
# The variogram is tabulated at these logarithms of the distance over the length.
_LOG_DISTANCES = np.linspace(-30, 5, 2**15)
_TINY = 1e-30


def reads_a_field(graph: Graph, output: str) -> bool:
    """Returns whether the named output reads a random field at a point, and not only through a PDE."""
    if output not in graph.outputs or output in graph.forms:
        return False
    variables = [variable for field in graph.fields for variable in field.variables]
    functions = graph.symbols.inputs(graph.outputs[output])
    return any(graph.symbols.views[function].variable in variables for function in functions)


def missing_variance(
    graph: Graph, values: Values, sites: Sites, weights: SparseMatrix, variances: Array, lags: Array
) -> Array:
    """Returns the variance that the mesh leaves out of each target's kriging variance. Collective.

    It is zero for an output that is nonlinear, or that reads the fields only through a PDE or a gradient.

    Args:
        graph: The model.
        values: The values of its parameters.
        sites: Where the targets read the outputs.
        weights: Each target as a combination of the sites, shape (targets, sites). The sites' errors are
            taken as independent.
        variances: The kriging variance of each target on the mesh.
        lags: The vector from each target to the nearest measurement of the same quantity; NaN if there is
            none.
    """
    graph.symbols.set(values)
    forward = ForwardModel(graph, sites)
    terms = [
        (members, on_meshes)
        for members, output in forward.linear_outputs
        for field in graph.fields
        if (on_meshes := _field_on_each_mesh(graph, field, output))
    ]
    prior = np.zeros(len(sites))
    interpolation_errors = np.zeros(len(sites))
    for members, on_meshes in terms:
        prior[members] += on_meshes[0].prior_variance()
        interpolation_errors[members] += np.max(
            [on_mesh.interpolation_error() for on_mesh in on_meshes], axis=0
        )

    # The share of the variance that the data leave, first for each target and then for each site.
    squared_weights = weights.multiply(weights).tocsr()
    unexplained = variances + squared_weights @ interpolation_errors
    target_shares = np.clip(unexplained / (squared_weights @ prior + _TINY), _TINY, 1)
    shares = squared_weights.T @ target_shares / (squared_weights.sum(axis=0) + _TINY)

    site_lags = np.full(sites.points.shape, np.nan)
    entries = weights.tocoo()
    site_lags[entries.col] = lags[entries.row]
    deficits = np.zeros(len(sites))
    increments = np.zeros(len(sites))
    for members, on_meshes in terms:
        deficits[members] += np.max(
            [on_mesh.variance_deficit(shares[members]) for on_mesh in on_meshes], axis=0
        )
        increments[members] += on_meshes[0].increment_variance(site_lags[members])
    missing = np.fmin(np.maximum(interpolation_errors, deficits), increments)
    return squared_weights @ missing.clip(min=0)


@dataclass(frozen=True)
class _FieldAtSites:
    """The term that one field contributes to an output at each of n sites, and its interpolant on one mesh.

    At each site the output reads the field at one point, or at the few points of a finite difference.
    Coordinates are relative to the site, made isotropic, and in units of the field's length.

    Attributes:
        points: The points that are read, shape (n, points, d).
        nodes: The nodes of each point's cell, shape (n, points, nodes, d).
        weights: The interpolation weights λ of those nodes, shape (n, points, nodes).
        couplings: The covariance that two points' terms would have at zero distance, shape (n, points,
            points).
        nu: The field's smoothness.
        scalings: The matrices that convert a lag in the model's coordinates to these, shape (n, d, d).
    """

    points: Array
    nodes: Array
    weights: Array
    couplings: Array
    nu: float
    scalings: Array

    def prior_variance(self) -> Array:
        """Returns the prior variance of the exact term at each site."""
        return self.couplings.sum(axis=(1, 2)) - self._summed_variogram(self._exact, self._exact)

    def interpolation_error(self) -> Array:
        """Returns the variance of the difference between the exact term and its interpolant at each site."""
        exact = self._exact
        interpolant = self._interpolant
        mixed = self._summed_variogram(exact, interpolant)
        return (
            2 * mixed
            - self._summed_variogram(exact, exact)
            - self._summed_variogram(interpolant, interpolant)
        )

    def variance_deficit(self, shares: Array) -> Array:
        """Returns how much less variance the interpolant has than the exact term, at each site.

        `shares` is the fraction of the prior variance that the data leave unexplained at each site.
        """
        is_difference = self.points.shape[1] > 1  # it has no long waves for the data to explain first
        log_lengths = None if is_difference else np.log(shares + _TINY) / (2 * self.nu)
        interpolant_sum = self._summed_variogram(self._interpolant, self._interpolant, log_lengths)
        return shares * (interpolant_sum - self._summed_variogram(self._exact, self._exact, log_lengths))

    def increment_variance(self, lags: Array) -> Array:
        """Returns the variance of the difference between the term at each site and at its lag from there."""
        places, weights = self._exact
        moved = places + (lags[:, None] @ self.scalings)[:, None]
        apart = self._summed_variogram(self._exact, (moved, weights))
        return 2 * (apart - self._summed_variogram(self._exact, self._exact))

    @property
    def _exact(self) -> tuple[Array, Array]:
        """The places and weights that give the field itself: one place with weight 1 for each point."""
        return self.points[:, :, None], np.ones((*self.points.shape[:2], 1))

    @property
    def _interpolant(self) -> tuple[Array, Array]:
        """The places and weights that give the field's interpolant: the nodes of each point's cell."""
        return self.nodes, self.weights

    def _summed_variogram(
        self, left: tuple[Array, Array], right: tuple[Array, Array], log_lengths: Array | None = None
    ) -> Array:
        """Returns Σ coupling × weight × weight × γ at each site, over all pairs of a left and a right place.

        `left` and `right` are pairs of places and weights, such as `_exact` and `_interpolant`. If
        `log_lengths` is given, the field's length at each site is multiplied by its exponential.
        """
        left_places, left_weights = left
        right_places, right_weights = right
        sums = np.empty(len(self.points))
        for batch in column_blocks(len(sums), _POINTS_AT_ONCE // self.points.shape[1] ** 2 + 1):
            lags = left_places[batch, :, :, None, None] - right_places[batch, None, None]
            log_distances = np.log(np.einsum("...d,...d->...", lags, lags) + _TINY**4) / 2
            if log_lengths is not None:
                log_distances -= log_lengths[batch, None, None, None, None]
            variogram = np.interp(log_distances, _LOG_DISTANCES, _variogram_table(self.nu), left=0)
            factors = self.couplings[batch], left_weights[batch], right_weights[batch], variogram
            sums[batch] = np.einsum("npq,npi,nqj,npiqj->n", *factors)
        return sums


@lru_cache(maxsize=8)
def _variogram_table(nu: float) -> Array:
    """Returns the Matérn variogram of unit variance and length, 1 - correlation, at `_LOG_DISTANCES`."""
    distances = np.exp(_LOG_DISTANCES)
    correlations = 2 ** (1 - nu) / scipy.special.gamma(nu) * distances**nu * scipy.special.kv(nu, distances)
    return np.maximum(1 - correlations, 0)


class _ContainingCells:
    """The cell of a mesh that contains each of some points.

    All ranks pass the same points and get the same results. The constructor and all methods are collective.

    Attributes:
        weights: The linear interpolation weights of each point in its cell, shape (points, nodes).
    """

    def __init__(self, domain: Domain, points: Array) -> None:
        self._team = domain.team
        self._cells, reference = domain.locate_among_ranks(
            points,
            lambda indices: f"{len(indices):,} points lie outside the fields' mesh",
            takes_any_cell=True,
        )
        self._nodes = domain.linear_space.dofmap.list[self._cells]
        self.weights = self._from_owners(domain.linear_weights(reference))

    def at_nodes(self, values: Array) -> Array:
        """Takes values at the mesh's nodes, and returns those at the nodes of each point's cell."""
        return self._from_owners(values[self._nodes])

    def in_cells(self, values: Array | float) -> Array:
        """Takes a value for each cell, or one for all cells, and returns the value of each point's cell."""
        if np.ndim(values) == 0:
            return np.full(len(self._cells), values)
        return self._from_owners(np.asarray(values)[self._cells])

    def _from_owners(self, values: Array) -> Array:
        """Returns each point's row from the rank that holds its cell. The argument is overwritten."""
        values[self._cells < 0] = 0
        return self._team.sum(values)


def _field_on_each_mesh(graph: Graph, field: MaternField, output: PointExpression) -> list[_FieldAtSites]:
    """Describes a field's term in an output on the model's mesh, and on the field's mesh if that differs.

    The list is empty if the output does not read the field. The caller takes the larger error, which is that
    of the coarser mesh.
    """
    by_offset = dict(_coefficients_by_offset(graph, field, output))
    if not by_offset:
        return []
    parameters = field.parameters()
    shape = parameters.shape
    sites = output.probes.points
    points = np.stack(
        [graph.domain.moved(sites, offset) if offset else sites for offset in by_offset], axis=1
    )
    flat_points = points.reshape(-1, points.shape[-1])
    cells = {
        domain: _ContainingCells(domain, flat_points)
        for domain in dict.fromkeys([graph.domain, field.domain])
    }

    coefficients = np.stack(list(by_offset.values()), axis=1)
    model_cells = cells[graph.domain]
    for component, profile in enumerate(parameters.profiles):
        factors = (model_cells.weights * model_cells.at_nodes(profile)).sum(axis=1)
        coefficients[:, :, component] *= factors.reshape(points.shape[:2])
    couplings = coefficients @ parameters.sigma @ coefficients.transpose(0, 2, 1)
    if field.declared.in_time == "white":  # its variance is that of its mean over a step
        occasions = output.probes.occasions
        assert occasions is not None
        couplings /= occasions.timeline.lengths[np.ceil(occasions.positions).astype(int), None, None]

    lengths = cells[field.domain].in_cells(shape.length).reshape(points.shape[:2]).mean(axis=1)
    to_isotropic = np.linalg.inv(np.linalg.cholesky(shape.metric(points.shape[-1]))).T
    scalings = to_isotropic / lengths[:, None, None]

    def scaled(places: Array) -> Array:
        """Converts coordinates that are ordered by site and point to scaled lags from their sites.

        The result has shape (n, points, places per point, d).
        """
        lags = places.reshape(len(sites), -1, sites.shape[1]) - sites[:, None]
        return (lags @ scalings).reshape(*points.shape[:2], -1, sites.shape[1])

    return [
        _FieldAtSites(
            scaled(points)[:, :, 0],
            scaled(containing.at_nodes(domain.nodes)),
            containing.weights.reshape(*points.shape[:2], -1),
            couplings,
            shape.nu,
            scalings,
        )
        for domain, containing in cells.items()
    ]


def _coefficients_by_offset(
    graph: Graph, field: MaternField, output: PointExpression
) -> Iterator[tuple[Sequence[float], Array]]:
    """Yields each offset at which the output reads the field, with the factors on the field there.

    The factors have shape (sites, components of the field).
    """
    views = graph.symbols.views
    functions = [function for function in output.inputs if views[function].variable in field.variables]
    for offset in dict.fromkeys(views[function].offset for function in functions):
        factors = np.zeros((len(output.probes.points), len(field.variables)))
        for function in functions:
            if views[function].offset == offset:
                factors[:, field.variables.index(views[function].variable)] += output.coefficient_of(function)
        yield offset, factors
