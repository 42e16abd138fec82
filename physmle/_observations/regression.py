"""The regression that is added to a model's own mean: for each output, a trend and covariates."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg

from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._observations.footprints import Footprints
from physmle._observations.sites import Sites

MEANS = ("none", "constant", "linear")


class Regression:
    """Builds design matrices at any sites, with the centring and scaling of the columns that suits the data.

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
        names: The names of the coefficients.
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
        self.notices: list[Notice] = []
        trend_terms = {"none": [], "constant": ["constant"], "linear": ["constant", *axes]}[trend]
        terms = [*trend_terms, *covariates]
        unscaled = self._unscaled(sites, covariate_values, footprints)
        blocks = [np.zeros((0, 0))]
        for output, column in columns.items():
            output_rows = unscaled[sites.outputs == output]
            scaling = _standardising(output_rows, has_constant=trend != "none")
            kept = _independent_columns(output_rows @ scaling)
            for index, term in enumerate(terms):
                name = f"{column}:{term}" if len(columns) > 1 else term
                if index in kept:
                    self.names.append(name)
                else:
                    reason = "it is constant, or collinear with earlier terms"
                    self.notices.append(
                        Notice(Code.REGRESSION, f"{name} is left out of the regression: {reason}")
                    )
            self._scalings[output] = scaling[:, kept]
            blocks.append(scaling[np.ix_(kept, kept)])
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

    With `has_constant`, each later column first loses its mean times the first column. A column that then
    vanishes is scaled to zero.
    """
    scaling = np.eye(columns.shape[1])
    if has_constant and len(columns):
        scaling[0, 1:] = -columns[:, 1:].mean(axis=0)
    sizes = np.linalg.norm(columns @ scaling, axis=0)
    sizes[sizes <= 1e-12 * np.linalg.norm(columns, axis=0)] = np.inf
    return scaling * (np.sqrt(len(columns)) / sizes)


def _independent_columns(columns: Array) -> list[int]:
    """Returns the indices of the columns that are not linear combinations of earlier ones."""
    kept: list[int] = []
    for index in range(columns.shape[1] if len(columns) else 0):
        if np.linalg.matrix_rank(columns[:, [*kept, index]], rtol=1e-7) > len(kept):
            kept.append(index)
    return kept
