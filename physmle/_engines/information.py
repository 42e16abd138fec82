"""Estimates the Fisher information with random probes (Hutchinson's method).

With K = W Wᵀ and A_j = W⁻¹ K_j W⁻ᵀ, the information is tr(A_j A_k) / 2, and that trace is the mean
of (A_j g)ᵀ (A_k g) over random signs g.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np

from physmle._arrays import Array
from physmle._covariance.observed import column_blocks
from physmle._errors import argument
from physmle._hodlr.qr import TallQR
from physmle._hodlr.tree import Tree

BATCH = 32
# The paper's η_I to aim at, as estimated from the scatter of the probes.
_TARGET = 0.015
_MOST_PROBES = 1536
_SKETCH = 16


def signs(tree: Tree, seed: int, number: int, batch: int = BATCH) -> Array:
    """A batch of random ±1 probes."""
    return np.sign(tree.gaussian(batch, seed, 2, number))


def probe_products(images: Array, tree: Tree) -> Array:
    """(A_j g)ᵀ (A_k g) for each probe g, shape (s, p, p), from images of shape (p, height, s)."""
    by_probe = np.ascontiguousarray(images.transpose(2, 0, 1))
    return tree.team.sum(by_probe @ by_probe.transpose(0, 2, 1))


def unit_directions(information: Array) -> Array:
    """Columns v with vᵀ I v = 1 that span all directions the data say anything about."""
    size = np.sqrt(np.maximum(np.diagonal(information), 0))
    size = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    seen = values > 1e-11
    return vectors[:, seen] / np.sqrt(values[seen]) / size[:, None]


def refine(
    apply: Callable[[Array], Array], images: Array | None, tree: Tree, seed: int, batch: int = BATCH
) -> tuple[Array, tuple[str, ...]]:
    """Adds probes until the traces are accurate. Collective.

    For a weakly identified parameter a few eigenvalues dominate the trace, and plain probes converge
    slowly. Those eigenvalues are then summed exactly (deflation, as in the Hutch++ of Meyer, Musco,
    Musco and Woodruff, 2021).

    Args:
        apply: Maps probes to their images under every A_j.
        images: Those of batch 0, if they are known.
        tree: How rows are spread.
        seed: Of the probes.
        batch: The most probes in one call of `apply`.

    Returns:
        The traces, and a warning if they stay inaccurate.
    """

    def products(probes: Array) -> Array:
        return np.concatenate(
            [probe_products(apply(probes[:, part]), tree) for part in column_blocks(probes.shape[1], batch)]
        )

    if tree.size <= 8 * BATCH:
        return products(np.eye(tree.size)[tree.rows]).sum(axis=0), ()
    images = apply(signs(tree, seed, 0, batch)) if images is None else images
    samples = probe_products(images, tree)
    exact = np.zeros((len(images),) * 2)
    basis = np.zeros((tree.height, 0))
    error, noisiest = _scatter(samples, exact)
    if error > 2 * _TARGET * np.sqrt(BATCH / batch):
        # A small batch alone would catch too few of them.
        further = (
            apply(signs(tree, seed, _MOST_PROBES + offset, batch)) for offset in range(_SKETCH // batch - 1)
        )
        columns = [
            np.hstack(list(np.tensordot(noisiest[:2], sketched, 1))) for sketched in chain([images], further)
        ]
        sketch = TallQR(np.hstack(columns), tree.team)
        basis = sketch.expand(np.eye(len(sketch.r)))
        samples = samples[:0]
        exact = products(basis).sum(axis=0)
    for number in range(1, _MOST_PROBES // batch):
        if len(samples) >= 8 and error <= _TARGET:
            break
        probes = signs(tree, seed, number, batch)
        probes -= basis @ tree.team.sum(basis.T @ probes)
        samples = np.concatenate([samples, products(probes)])
        error, _ = _scatter(samples, exact)
    warning = f"the information is uncertain by about {error:.0%}; use {argument('engine', 'dense')}"
    return exact + samples.mean(axis=0), (warning,) if error > 0.05 else ()


def _scatter(samples: Array, exact: Array) -> tuple[float, Array]:
    """The standard error of the estimate in its own metric, and directions, noisiest first."""
    directions = unit_directions(exact + samples.mean(axis=0))
    deviations = directions.T @ (samples - samples.mean(axis=0)) @ directions
    spread = (deviations @ deviations).sum(axis=0) / (len(samples) * (len(samples) - 1))
    return float(np.sqrt(np.trace(spread))), (directions @ np.linalg.eigh(spread)[1]).T[::-1]
