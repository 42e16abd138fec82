"""The traces tr(A_j A_k) of the expected information by probes, with A_j = W⁻¹ K_j W⁻ᵀ."""

from collections.abc import Callable

import numpy as np

from physmle._arrays import Array
from physmle._hodlr.qr import TallQR
from physmle._hodlr.tree import Tree

BATCH = 32
# The paper's η_I to aim at, as estimated from the scatter of the probes.
_TARGET = 0.015
_MOST_BATCHES = 48


def signs(tree: Tree, seed: int, batch: int) -> Array:
    """A batch of random ±1 probes."""
    return np.sign(tree.gaussian(BATCH, seed, 2, batch))


def probe_products(images: Array, tree: Tree) -> Array:
    """(A_j g)ᵀ (A_k g) for each probe g, shape (s, p, p), from images of shape (p, height, s)."""
    by_probe = np.ascontiguousarray(images.transpose(2, 0, 1))
    return tree.team.sum(by_probe @ by_probe.transpose(0, 2, 1))


def unit_directions(information: Array) -> Array:
    """Columns v with vᵀ I v = 1 that span all directions the data say anything about."""
    size = np.sqrt(np.diagonal(information))
    size = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    seen = values > 1e-11
    return vectors[:, seen] / np.sqrt(values[seen]) / size[:, None]


def refine(apply: Callable[[Array], Array], images: Array, tree: Tree, seed: int) -> tuple[Array, float]:
    """Adds probes to a first batch until the traces are accurate. Collective.

    Where the data pin a combination of parameters only weakly, its A has a few large eigenvalues,
    and plain probes converge slowly. Those directions are then summed exactly, as in Hutch++.

    Args:
        apply: Maps probes to their images under every A_j.
        images: Those of batch 0.
        tree: How rows are spread.
        seed: Of the probes.

    Returns:
        The traces, and their estimated relative error η_I.
    """
    count = len(images)
    if tree.size <= 8 * BATCH:
        return probe_products(apply(np.eye(tree.size)[tree.rows]), tree).sum(axis=0), 0.0
    samples, exact, basis = probe_products(images, tree), np.zeros((count, count)), np.zeros((tree.height, 0))
    error, noisiest = _scatter(samples, exact)
    if error > 2 * _TARGET:
        sketch = TallQR(np.hstack(list(np.tensordot(noisiest[:2], images, 1))), tree.team)
        basis = sketch.expand(np.eye(len(sketch.r)))
        samples, exact = samples[:0], probe_products(apply(basis), tree).sum(axis=0)
    for batch in range(1, _MOST_BATCHES):
        if error <= _TARGET:
            break
        probes = signs(tree, seed, batch)
        probes -= basis @ tree.team.sum(basis.T @ probes)
        samples = np.concatenate([samples, probe_products(apply(probes), tree)])
        error, _ = _scatter(samples, exact)
    return exact + samples.mean(axis=0), error


def _scatter(samples: Array, exact: Array) -> tuple[float, Array]:
    """The standard error of the estimate in its own metric, and directions, noisiest first."""
    directions = unit_directions(exact + samples.mean(axis=0))
    deviations = directions.T @ (samples - samples.mean(axis=0)) @ directions
    spread = (deviations @ deviations).sum(axis=0) / (len(samples) * (len(samples) - 1))
    return float(np.sqrt(np.trace(spread))), (directions @ np.linalg.eigh(spread)[1]).T[::-1]
