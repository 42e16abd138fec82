"""The regression that is added to a model's own mean: for each output, a trend and covariates."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg

from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._observations.footprints import Footprints
from physmle._observations.sites import Sites

MEANS = ("none", "constant", "linear")
# A column is collinear with earlier ones if they leave less than this share of it.
_COLLINEAR = 1e-7


class Regression:
    """Builds design matrices at any sites, with columns that are orthogonal and of unit size at the data.

    Each observed output has coefficients of its own. A term that the data cannot identify is left out.

    Args:
        trend: One of `MEANS`.
        axes: The names of the model's coordinates.
        covariates: The names of the covariates.
        columns: For each observed output, the name of its column in the data.
        sites: The sites of the observations.
        covariate_values: The covariates of the observations, shape (n, c).
        footprints: What the observations cover, unless all are points.

    Attributes:
        names: The names of the coefficients, which are distinct.
        terms: For each coefficient, the trend's term or the covariate's column that it multiplies.
        to_user: The matrix that turns the coefficients of the scaled columns into those of the unscaled ones.
        notices: Warnings of the terms that were left out.
    """

    def __init__(
        self,
        trend: str,
        *,
        axes: Sequence[str],
        covariates: Sequence[str],
        columns: Mapping[str, str],
        sites: Sites,
        covariate_values: Array,
        footprints: Footprints | None = None,
    ) -> None:
        self._trend = trend
        self._scalings: dict[str, Array] = {}
        self.names: list[str] = []
        self.terms: list[str] = []
        self.notices: list[Notice] = []
        trend_terms = {"none": [], "constant": ["constant"], "linear": ["constant", *axes]}[trend]
        terms = [*trend_terms, *covariates]
        labels = _distinct(terms)
        unscaled = self._unscaled(sites, covariate_values, footprints)
        blocks = [np.zeros((0, 0))]
        for output, column in columns.items():
            output_rows = unscaled[sites.outputs == output]
            scaling = _standardising(output_rows, has_constant=trend != "none")
            kept, orthogonalising = independent_columns(output_rows @ scaling)
            scaling = scaling[:, kept] @ orthogonalising
            for index, label in enumerate(labels):
                name = f"{column}:{label}" if len(columns) > 1 else label
                if index in kept:
                    self.names.append(name)
                    self.terms.append(terms[index])
                else:
                    reason = "it is constant, or collinear with earlier terms"
                    self.notices.append(
                        Notice(Code.REGRESSION, f"{name} is left out of the regression: {reason}")
                    )
            self._scalings[output] = scaling
            blocks.append(scaling[kept])
        self.to_user = scipy.linalg.block_diag(*blocks)

    def design(self, sites: Sites, covariate_values: Array, footprints: Footprints | None = None) -> Array:
        """Returns the design matrix X at some sites. The row of an output that is not observed is zero."""
        unscaled = self._unscaled(sites, covariate_values, footprints)
        blocks = [
            (sites.outputs == output)[:, None] * (unscaled @ scaling)
            for output, scaling in self._scalings.items()
        ]
        return np.hstack([np.zeros((len(sites), 0)), *blocks])

    def _unscaled(self, sites: Sites, covariate_values: Array, footprints: Footprints | None) -> Array:
        """Returns the columns of the trend and then of the covariates, before centring and scaling.

        The trend is measured as the field is. For a line integral, the constant's entry is the length.
        """
        if footprints:
            trend = footprints.moments(sites)
        else:
            trend = np.column_stack([np.ones(len(sites)), sites.points])
        terms = {"none": 0, "constant": 1, "linear": trend.shape[1]}[self._trend]
        return np.hstack([trend[:, :terms], covariate_values])


def _standardising(columns: Array, has_constant: bool) -> Array:
    """Returns the matrix S for which each column of `columns @ S` has a root mean square of one.

    With `has_constant`, each later column first loses its projection on the first one. For values at points
    that is its mean, but the first column holds the sizes of integrals, and zeros for differences. A column
    that then vanishes is scaled to zero.
    """
    scaling = np.eye(columns.shape[1])
    if has_constant and columns[:, 0].any():
        scaling[0, 1:] = -(columns[:, 0] @ columns[:, 1:]) / (columns[:, 0] @ columns[:, 0])
    sizes = np.linalg.norm(columns @ scaling, axis=0)
    sizes[sizes <= 1e-12 * np.linalg.norm(columns, axis=0)] = np.inf
    return scaling * (np.sqrt(len(columns)) / sizes)


def independent_columns(columns: Array) -> tuple[list[int], Array]:
    """Finds the columns that are not linear combinations of earlier ones, by Gram-Schmidt.

    Returns their indices, and the upper triangular T for which `columns[:, indices] @ T` has orthogonal
    columns, each with a root mean square of one.
    """
    if not columns.size:
        return [], np.zeros((0, 0))
    compact = np.linalg.qr(columns, mode="r")  # it has the same inner products
    kept: list[int] = []
    basis = compact[:, :0]
    for index, column in enumerate(compact.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column):
            kept.append(index)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    triangle = np.triu(basis.T @ compact[:, kept])
    return kept, np.sqrt(len(columns)) * np.linalg.inv(triangle)


def _distinct(terms: Sequence[str]) -> list[str]:
    """Returns the terms, with a mark after each that repeats an earlier name, such as `constant`."""
    labels: list[str] = []
    for term in terms:
        while term in labels:
            term += " (covariate)"
        labels.append(term)
    return labels
