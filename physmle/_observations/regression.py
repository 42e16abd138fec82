"""The regression that is added to a model's own mean: for each output, a trend and covariates."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg

from physmle._arrays import Array
from physmle._notices import Code, Notice
from physmle._observations.footprints import Footprints
from physmle._observations.sites import Sites

MEANS = ("none", "constant", "linear")


class Regression:
    """Builds design matrices whose columns are centred and scaled, as they were for the data.

    Args:
        trend: One of `MEANS`.
        axes: The names of the model's coordinates.
        covariates: The names of the covariates.
        columns: For each observed output, the name of its column in the data.
        sites: The sites of the observations.
        covariate_values: The covariates there.
        footprints: What the observations cover, unless all are points.

    Attributes:
        names: The names of the coefficients.
        to_user: Maps the coefficients of the scaled columns to those of the user's own.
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
            own_rows = unscaled[sites.outputs == output]
            scaling = _standardising(own_rows, has_constant=trend != "none")
            kept = _independent_columns(own_rows @ scaling)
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
        """The rows of X for some sites. They are zero for an output that is not observed."""
        unscaled = self._unscaled(sites, covariate_values, footprints)
        blocks = [
            (sites.outputs == output)[:, None] * (unscaled @ scaling)
            for output, scaling in self._scalings.items()
        ]
        return np.hstack(blocks)

    def _unscaled(self, sites: Sites, covariate_values: Array, footprints: Footprints | None) -> Array:
        """The trend is measured as the field is, so an integral has its length for a constant."""
        trend = (
            footprints.moments(sites) if footprints else np.column_stack([np.ones(len(sites)), sites.points])
        )
        terms = {"none": 0, "constant": 1, "linear": trend.shape[1]}[self._trend]
        return np.hstack([trend[:, :terms], covariate_values])


def _standardising(columns: Array, has_constant: bool) -> Array:
    """The matrix that centres the columns, if the first is a constant, and scales them to unit size."""
    scaling = np.eye(columns.shape[1])
    if has_constant and len(columns):
        scaling[0, 1:] = -columns[:, 1:].mean(axis=0)
    sizes = np.linalg.norm(columns @ scaling, axis=0)
    sizes[sizes <= 1e-12 * np.linalg.norm(columns, axis=0)] = np.inf
    return scaling * (np.sqrt(len(columns)) / sizes)


def _independent_columns(columns: Array) -> list[int]:
    """The columns that are not combinations of earlier ones."""
    kept: list[int] = []
    for index in range(columns.shape[1] if len(columns) else 0):
        if np.linalg.matrix_rank(columns[:, [*kept, index]], rtol=1e-7) > len(kept):
            kept.append(index)
    return kept
