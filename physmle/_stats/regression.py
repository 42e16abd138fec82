"""The regression that is added to a model's own mean: for each output, a trend and covariates."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from physmle._arrays import Array
from physmle._errors import unknown

MEANS = ("none", "constant", "linear")


class Regression:
    """Builds design matrices whose columns are centred and scaled, as they were for the data.

    Attributes:
        names: Of the coefficients.
        to_user: Maps coefficients of the scaled columns to those of the user's.
        notes: Name the terms that were left out.
    """

    def __init__(
        self,
        kind: str,
        coords: Sequence[str],
        covariates: Sequence[str],
        outputs: dict[str, str],
        points: Array,
        values: Array,
        at: Array,
    ) -> None:
        """`outputs` maps each observed output to its column's name; the arrays are as for `design`."""
        if kind not in MEANS:
            raise unknown("mean", kind, MEANS)
        self._kind, self._outputs = kind, list(outputs)
        terms = ["constant"] * (kind != "none") + list(coords) * (kind == "linear") + list(covariates)
        raw, blocks, self.names, self.notes = self._raw(points, values), [], [], []
        for output, column in outputs.items():
            own = raw[at == output]
            change = np.eye(len(terms))
            if kind != "none" and len(own):
                change[0, 1:] = -own[:, 1:].mean(axis=0)
            sizes = np.linalg.norm(own @ change, axis=0)
            sizes[sizes <= 1e-12 * np.linalg.norm(own, axis=0)] = np.inf
            change *= np.sqrt(len(own)) / sizes
            kept: list[int] = []
            for index, term in enumerate(terms):
                name = f"{column}:{term}" if len(outputs) > 1 else term
                if len(own) and np.linalg.matrix_rank(own @ change[:, [*kept, index]], rtol=1e-7) > len(kept):
                    kept.append(index)
                    self.names.append(name)
                else:
                    self.notes.append(
                        f"{name} is left out of the regression: it is constant, or collinear with "
                        "earlier terms"
                    )
            blocks.append((kept, change[:, kept]))
        self._changes = [change for _, change in blocks]
        self.to_user = scipy.linalg.block_diag(np.zeros((0, 0)), *(change[kept] for kept, change in blocks))

    def design(self, points: Array, covariates: Array, at: Array) -> Array:
        """For scalar sites with these points, covariates and output names; zero for a hidden output."""
        raw = self._raw(points, covariates)
        return np.hstack(
            [
                (at == output)[:, None] * (raw @ change)
                for output, change in zip(self._outputs, self._changes, strict=True)
            ]
        )

    def _raw(self, points: Array, covariates: Array) -> Array:
        trend = [np.ones((len(points), 1))] * (self._kind != "none") + [points] * (self._kind == "linear")
        return np.hstack([*trend, covariates])
