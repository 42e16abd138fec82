"""Estimates the Fisher information with random probes (Hutchinson's method).

With K = W Wᵀ and A_j = W⁻¹ K_j W⁻ᵀ, the information is tr(A_j A_k) / 2, and that trace is the mean
of (A_j g)ᵀ (A_k g) over random g of unit covariance.
"""

from collections.abc import Callable
from itertools import chain
from typing import Protocol

import numpy as np

from physmle._covariance.observed import column_blocks
from physmle._hodlr.qr import TallQR
from physmle._hodlr.tree import Tree
from physmle._messages.errors import argument
from physmle._numerics.arrays import Array

BATCH = 32
# The relative error of the information to aim at (the paper's η_I), as estimated from the probes' scatter.
_TARGET = 0.015
_MOST_PROBES = 1536
_SKETCH = 16


class Probes(Protocol):
    """A source of random vectors g and their images A_j g. Every rank must call each method.

    Attributes:
        batch: The number of probes in a batch, which is the most that one call of `images` may take.
    """

    batch: int

    def draw(self, number: int) -> Array:
        """Returns batch `number` of the probes, as columns. The same number gives the same batch."""

    def whole_basis(self) -> Array | None:
        """Returns an orthonormal basis of the probes' whole space, or None if it is too large or unknown."""

    def images(self, probes: Array) -> Array:
        """Returns A_j G for each of the p parameters and a block G of s probes, shape (p, rows, s)."""

    def products(self, images: Array) -> Array:
        """Returns the inner products (A_j g)ᵀ (A_k g) for each probe g, shape (s, p, p)."""

    def orthonormal(self, block: Array) -> Array:
        """Returns an orthonormal basis of the span of a block's columns."""

    def outside(self, basis: Array, probes: Array) -> Array:
        """Returns the probes minus their projection on an orthonormal basis."""


class SignProbes:
    """An implementation of `Probes` by random signs (Rademacher vectors).

    Their rows are distributed over the ranks as those of `tree` are. `apply` returns the images of a block of
    probes, as `images` does.
    """

    def __init__(self, apply: Callable[[Array], Array], tree: Tree, seed: int, batch: int = BATCH) -> None:
        self._apply = apply
        self._tree = tree
        self._seed = seed
        self.batch = batch

    def draw(self, number: int) -> Array:
        return np.sign(self._tree.gaussian(self.batch, self._seed, 2, number))

    def whole_basis(self) -> Array | None:
        return np.eye(self._tree.size)[self._tree.rows] if self._tree.size <= 8 * BATCH else None

    def images(self, probes: Array) -> Array:
        return self._apply(probes)

    def products(self, images: Array) -> Array:
        by_probe = np.ascontiguousarray(images.transpose(2, 0, 1))
        return self._tree.team.sum(by_probe @ by_probe.transpose(0, 2, 1))

    def orthonormal(self, block: Array) -> Array:
        return TallQR(block, self._tree.team).expand(np.eye(block.shape[1]))

    def outside(self, basis: Array, probes: Array) -> Array:
        return probes - basis @ self._tree.team.sum(basis.T @ probes)


def unit_directions(information: Array) -> Array:
    """Returns steps in the parameters, as columns, that are uncorrelated and one standard error long.

    Each column v has vᵀ I v = 1 for the information I. Together they span all directions in which the
    information is not zero.
    """
    size = np.sqrt(np.maximum(np.diagonal(information), 0))
    size = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    is_informed = values > 1e-11
    return vectors[:, is_informed] / np.sqrt(values[is_informed]) / size[:, None]


def refine(probes: Probes, images: Array | None = None, slack: float = 1.0) -> tuple[Array, tuple[str, ...]]:
    """Adds probes until the traces are accurate. Collective.

    For a weakly identified parameter a few eigenvalues dominate the trace, and plain probes converge
    slowly. Those eigenvalues are then summed exactly (deflation, as in the Hutch++ of :cite:t:`meyer`).

    Args:
        probes: The source of the probes.
        images: The images of batch 0, if they are already known.
        slack: The factor by which the error may exceed the usual target.

    Returns:
        The traces tr(A_j A_k), shape (p, p), and a tuple that holds a warning if they stay inaccurate.
    """
    if (basis := probes.whole_basis()) is not None:
        return _products(probes, basis).sum(axis=0), ()
    images = probes.images(probes.draw(0)) if images is None else images
    samples = probes.products(images)
    exact = np.zeros((len(images),) * 2)
    basis = np.zeros((images.shape[1], 0))
    error, noisiest = _scatter(samples, exact)
    if error > 2 * slack * _TARGET * np.sqrt(BATCH / probes.batch):
        # A small batch alone would catch too few of them.
        numbers = range(_MOST_PROBES, _MOST_PROBES + _SKETCH // probes.batch - 1)
        sketches = chain([images], (probes.images(probes.draw(number)) for number in numbers))
        basis = probes.orthonormal(
            np.hstack([part for sketch in sketches for part in np.tensordot(noisiest[:2], sketch, 1)])
        )
        samples = samples[:0]
        exact = _products(probes, basis).sum(axis=0)
    return add_probes(probes, basis, exact, samples, slack)


def add_probes(
    probes: Probes, basis: Array, exact: Array, samples: Array, slack: float = 1.0
) -> tuple[Array, tuple[str, ...]]:
    """Draws probes orthogonal to `basis` until the traces are accurate or the probes run out. Collective.

    `exact` is the part of the traces within the orthonormal `basis`, shape (p, p). `samples` are the
    estimates of the rest so far, one for each probe, shape (s, p, p). It returns the traces and any warning,
    as `refine` does.
    """
    error = _scatter(samples, exact)[0] if len(samples) else np.inf
    for number in range(1, _MOST_PROBES // probes.batch):
        if len(samples) >= 8 and error <= slack * _TARGET:
            break
        samples = np.concatenate([samples, _products(probes, probes.outside(basis, probes.draw(number)))])
        error, _ = _scatter(samples, exact)
    warning = f"the information is uncertain by about {error:.0%}; use {argument('engine', 'dense')}"
    return exact + samples.mean(axis=0), (warning,) if error > 0.05 else ()


def _products(probes: Probes, block: Array) -> Array:
    """Returns (A_j g)ᵀ (A_k g) for each column g of a block of any width, shape (columns, p, p)."""
    parts = column_blocks(block.shape[1], probes.batch)
    return np.concatenate([probes.products(probes.images(block[:, part])) for part in parts])


def _scatter(samples: Array, exact: Array) -> tuple[float, Array]:
    """Returns the estimate's relative standard error, and directions in the parameters, noisiest first.

    The estimate is `exact` plus the mean of `samples`, and its error is measured in the metric that it
    defines. The directions are the rows of an array.
    """
    directions = unit_directions(exact + samples.mean(axis=0))
    deviations = directions.T @ (samples - samples.mean(axis=0)) @ directions
    spread = (deviations @ deviations).sum(axis=0) / (len(samples) * (len(samples) - 1))
    return float(np.sqrt(np.trace(spread))), (directions @ np.linalg.eigh(spread)[1]).T[::-1]
