"""The spiked engine, which replaces K by the noise plus a signal of low rank, D + V Vᵀ.

It is the baseline of :cite:t:`chen`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._engines.interface import Effort, Traces
from physmle._engines.probes.accuracy import ERROR_PROBES, discrepancy
from physmle._hodlr.qr import SmoothQR
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._runtime.team import ALONE, Team


def spike_count(size: int, rank: int | None) -> int:
    """Returns the number of columns of V for `size` measurements: `rank` if given, and at most `size`.

    The default is 57 log₂ n, which takes about as many products as the paper's HODLR matrix.
    """
    return min(rank or max(round(57 * math.log2(size)), 1), size)


class SpikedEngine:
    """Approximates each covariance by D + V Vᵀ. The ranks share the products, and each holds all of V."""

    def __init__(self, team: Team, seed: int, rank: int | None) -> None:
        self._team = team
        self._seed = seed
        self._rank = rank

    def factor(self, covariance: Covariance, tolerance: float) -> "SpikedFactor":
        if not (covariance.noise > 0).all():
            raise NumericalError("the spiked engine needs a noise above zero")
        return SpikedFactor(covariance, spike_count(len(covariance), self._rank), self._team, self._seed)


class SpikedFactor:
    """The factored matrix D + V Vᵀ, which is a `Surrogate` for K.

    For the signal's covariance S and a fixed Gaussian matrix Ω, V Vᵀ = Q (Qᵀ S Q) Qᵀ, where Q R = S Ω.
    """

    def __init__(self, covariance: Covariance, count: int, team: Team, seed: int) -> None:
        self._covariance = covariance
        self._team = team
        self._seed = seed
        self._signal = replace(covariance, noise=0 * covariance.noise, noise_derivatives={})
        self._sample = np.random.default_rng([seed, Stream.SPIKES]).standard_normal((len(covariance), count))
        image = team.map_columns(self._signal.apply, self._sample)
        self._qr = SmoothQR(image, ALONE, 1e-13 * float(np.linalg.norm(image[:, 0])))
        self._image = team.map_columns(self._signal.apply, self._qr.q)
        core = self._qr.q.T @ self._image
        self._core = (core + core.T) / 2
        self._deviation = np.sqrt(covariance.noise)[:, None]
        # In units of the noise, K = I + P diag(spikes) Pᵀ with orthonormal P.
        basis, triangle = np.linalg.qr(self._qr.q / self._deviation)
        spikes, axes = np.linalg.eigh(triangle @ self._core @ triangle.T)
        self._spikes = np.maximum(spikes, 0)
        self._axes = basis @ axes
        self.logdet = float(np.log(covariance.noise).sum() + np.log1p(self._spikes).sum())
        self.logdet_error = 0.0
        self.ranks: tuple[int, ...] = (count,)
        self._half_derivatives: list[Array] = []

    def estimate_error(self) -> None:
        if not self.logdet_error:
            probes = np.random.default_rng(self._seed).standard_normal((len(self._axes), ERROR_PROBES))
            images = self._team.map_columns(
                self._covariance.apply, self._apply_power(probes, -0.5) / self._deviation
            )
            error = discrepancy(probes, self._apply_power(images / self._deviation, -0.5), self.logdet, ALONE)
            self.logdet_error = error.bound + abs(error.correction)

    def solve(self, block: Array) -> Array:
        return self._apply_power(block / self._deviation, -1) / self._deviation

    def correlate(self, block: Array) -> Array:
        return self._deviation * self._apply_power(block, 0.5)

    def inverse_diagonal(self) -> Array:
        return (1 - self._axes**2 @ (self._spikes / (1 + self._spikes))) / self._covariance.noise

    def derivatives(self, block: Array, names: Sequence[str]) -> Array:
        q = self._qr.q
        return np.array(
            [
                self._noise_derivative(name)[:, None] * block
                + half_derivative @ (q.T @ block)
                + q @ (half_derivative.T @ block)
                for name, half_derivative in zip(names, self._derivative_factors(names), strict=True)
            ]
        )

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Returns the surrogate's traces exactly, since each K⁻¹ K_j is a diagonal plus a low-rank term."""
        q = self._qr.q
        parts = []
        solved = self.solve(q)
        explained = self._axes * (self._spikes / (1 + self._spikes)) / self._deviation
        for name, half_derivative in zip(names, self._derivative_factors(names), strict=True):
            noise_derivative = self._noise_derivative(name)
            pairs = [(self.solve(half_derivative), q), (solved, half_derivative)]
            if noise_derivative.any():
                pairs.append((-explained, noise_derivative[:, None] * self._axes / self._deviation))
            left, right = (np.hstack(blocks) for blocks in zip(*pairs, strict=True))
            parts.append(
                (noise_derivative / self._covariance.noise, np.einsum("nk,nk->n", left, right), left, right)
            )
        information_traces = np.zeros((len(names),) * 2)
        for j, (diagonal, low_rank_diagonal, left, right) in enumerate(parts):
            for k, (diagonal_k, low_rank_diagonal_k, left_k, right_k) in enumerate(parts[: j + 1]):
                information_traces[j, k] = information_traces[k, j] = (
                    diagonal @ (diagonal_k + low_rank_diagonal_k)
                    + diagonal_k @ low_rank_diagonal
                    + np.vdot(right.T @ left_k, left.T @ right_k)
                )
        return Traces(
            np.array([(diagonal + low_rank_diagonal).sum() for diagonal, low_rank_diagonal, _, _ in parts]),
            information_traces,
        )

    def _derivative_factors(self, names: Sequence[str]) -> list[Array]:
        """Returns for each parameter the matrix G with d(V Vᵀ) = G Qᵀ + Q Gᵀ. The list is cached."""
        if not self._half_derivatives:
            q = self._qr.q
            sampled, projected = (
                self._signal.shared_derivatives(x, names, self._team) for x in (self._sample, q)
            )
            for sample_derivative, image in zip(sampled, projected, strict=True):
                basis_derivative = self._qr.tangent(sample_derivative)
                basis_derivative -= q @ (q.T @ basis_derivative)  # a rotation within the span changes nothing
                core = q.T @ image / 2 + basis_derivative.T @ self._image
                self._half_derivatives.append(basis_derivative @ self._core + q @ ((core + core.T) / 2))
        return self._half_derivatives

    def _noise_derivative(self, name: str) -> Array:
        return self._covariance.noise_derivatives.get(name, np.zeros(len(self._axes)))

    def _apply_power(self, block: Array, exponent: float) -> Array:
        """Multiplies a block by a power of I + P diag(spikes) Pᵀ, the surrogate in units of the noise."""
        return block + self._axes @ (((1 + self._spikes) ** exponent - 1)[:, None] * (self._axes.T @ block))
