"""Predicts linear combinations of a signal at new sites, given one replicate's observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from physmle._arrays import Array
from physmle._covariance.observed import BLOCK_WIDTH, Covariance, column_blocks
from physmle._covariance.operator import Signal
from physmle._engines.accuracy import passes_spot_check
from physmle._engines.interface import LatentFactor
from physmle._parallel import Team
from physmle._stats.likelihood import Evaluation


@dataclass(frozen=True)
class Targets:
    """t quantities to predict.

    Attributes:
        mixing: Sparse, shape (t, sites): each one as a combination of the joint signal's sites.
        design: Its row of the regression.
    """

    mixing: Any
    design: Array


class Kriging:
    """Universal kriging: the variances allow for the regression being estimated. Collective.

    Args:
        at: The likelihood at the fitted parameters.
        joint: The signal at the data's distinct sites, followed by the new ones.
        observation: The index of any observation of the replicate.
    """

    def __init__(self, at: Evaluation, joint: Signal, observation: int, targets: Targets, team: Team) -> None:
        number = next(index for index, group in enumerate(at.groups) if observation in group.members)
        members = at.groups[number].members
        members = members[:, (members == observation).any(axis=0)][:, 0]
        self._own, self._factor = at.covariances[number], at.factors[number]
        self._joint, self._mixing, self._team = joint, targets.mixing, team
        index = np.arange(len(members)) if self._own.index is None else self._own.index
        self._data = Covariance(joint, self._own.noise, {}, index, self._own.count)
        carried = self._carry(np.column_stack([at.weights[members], at.solved_design[members]]))
        self.mean = self._mixing @ joint.mean + targets.design @ at.coefficients + carried[:, 0]
        self._regression = (targets.design - carried[:, 1:]) @ np.linalg.cholesky(at.coefficient_covariance)

    def direct_variance(self) -> Array | None:
        """From an engine that has all variances at once, unless rounding spoils them."""
        if not isinstance(self._factor, LatentFactor):
            return None
        variance = np.maximum(self._factor.variances(self._joint, self._mixing), 0)
        variance += (self._regression**2).sum(axis=1)
        return variance if passes_spot_check(variance, self.exact_variance) else None

    def exact_variance(self, targets: Array | None = None) -> Array:
        """Two products with K for each target.

        The form is stationary, so an inexact factor enters squared.
        """
        targets = np.arange(len(self.mean)) if targets is None else targets
        variance = (self._regression[targets] ** 2).sum(axis=1)
        for part in column_blocks(len(variance), BLOCK_WIDTH * self._team.lanes):
            units = self._mixing[targets[part]].T.toarray()

            def covariances(mine: Array) -> Array:
                whole = self._joint.apply(mine) if mine.size else mine
                return np.vstack([np.einsum("nc,nc->c", mine, whole), self._data.select(whole)])

            found = self._team.map_columns(covariances, units)
            prior, cross = found[0], found[1:]
            weights = self._factor.solve(cross)
            explained = 2 * cross - self._team.map_columns(self._own.apply, weights)
            variance[part] += np.maximum(prior - np.einsum("nc,nc->c", weights, explained), 0)
        return variance

    def sampled_variance(self, samples: int, seed: Sequence[int]) -> Array:
        """From simulated prediction errors, at a cost that does not grow with the number of targets."""
        blocks = column_blocks(samples, BLOCK_WIDTH * self._team.lanes)
        squares = sum((self._errors(range(samples)[part], [*seed, 0]) ** 2).sum(axis=1) for part in blocks)
        return (self._regression**2).sum(axis=1) + squares / samples

    def draws(self, count: int, seed: Sequence[int], shared: Array) -> Array:
        """Conditional draws, shape (t, count).

        `shared` is white noise for the regression, shape (q, count).
        """
        blocks = column_blocks(count, BLOCK_WIDTH * self._team.lanes)
        errors = np.hstack([self._errors(range(count)[part], [*seed, 1]) for part in blocks])
        return self.mean[:, None] + errors + self._regression @ shared

    def _errors(self, numbers: range, seed: Sequence[int]) -> Array:
        """Matheron's rule: a draw from the prior, less its own prediction."""
        size = len(self._data)

        def simulate(mine: Array) -> Array:
            generators = [np.random.default_rng([*seed, int(each)]) for each in mine[0]]
            signal = self._joint.draw(generators)
            noise = (
                np.array([each.standard_normal(size) for each in generators]).T
                * np.sqrt(self._data.noise)[:, None]
            )
            return np.vstack([self._data.select(signal) + noise, self._mixing @ signal])

        drawn = self._shared(simulate, np.array([numbers], dtype=float), size + len(self.mean))
        return drawn[size:] - self._carry(self._factor.solve(drawn[:size]))

    def _carry(self, weights: Array) -> Array:
        """The covariance of the targets with the data, times `weights`."""
        return self._shared(
            lambda mine: self._mixing @ self._joint.apply(self._data.spread(mine)),
            weights,
            self._mixing.shape[0],
        )

    def _shared(self, work: Callable[[Array], Array], block: Array, height: int) -> Array:
        return self._team.map_columns(lambda mine: work(mine) if mine.size else np.zeros((height, 0)), block)
