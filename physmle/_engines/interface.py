"""The protocols of an engine, which factors the covariance K of the measurements for the likelihood.

Every method is collective, and all ranks get the result. K_j is the derivative of K with respect to parameter
j, of p parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Protocol, runtime_checkable

from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._numerics.arrays import Array, SparseMatrix


class Effort(Enum):
    """How accurately the traces are wanted. An engine may always do better."""

    ROUGH = "enough to choose a step far from the optimum"
    SCORE = "an accurate score, and a rough information"
    FULL = "both accurate"


@dataclass(frozen=True)
class Traces:
    """The traces in the score and the expected information.

    Attributes:
        score_traces: tr(K⁻¹ K_j), shape (p,).
        information_traces: tr(K⁻¹ K_j K⁻¹ K_k), shape (p, p).
        shortfalls: A warning for each quantity that did not reach the accuracy asked for.
        is_probed: Whether `score_traces` was estimated with random probes. The score is then off by a
            fraction of a standard error, which varies smoothly with K.
    """

    score_traces: Array
    information_traces: Array
    shortfalls: tuple[str, ...] = ()
    is_probed: bool = False


class Factor(Protocol):
    """A factored covariance, perhaps approximate. Blocks have shape (n, m), in the data's order.

    Attributes:
        logdet: log det K.
        logdet_error: A bound on the error of `logdet`, which holds in at least 99 runs of 100.
        ranks: The off-diagonal ranks, top level first, of a low-rank approximation; otherwise empty.
    """

    logdet: float
    logdet_error: float
    ranks: tuple[int, ...]

    def estimate_error(self) -> None:
        """Completes `logdet_error`, if the engine had put off a part of it."""

    def solve(self, block: Array) -> Array:
        """Returns an approximation to K⁻¹ X that is good enough for iterative refinement to converge fast."""

    def inverse_diagonal(self) -> Array:
        """Returns the diagonal of K⁻¹, shape (n,)."""

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Returns the traces of the score and the information for the named parameters.

        A factor may cache its work, so `names` must be the same in each call.
        """


@runtime_checkable
class RootFactor(Protocol):
    """A factor that has a square root of K, with which a black-box model is simulated."""

    def correlate(self, block: Array) -> Array:
        """Returns W X, where W Wᵀ = K. Columns of white noise become draws with covariance K."""


@runtime_checkable
class LatentFactor(Protocol):
    """A factor that can give kriging variances from the posterior of the model's random fields."""

    def variances(self, joint: Signal, weights: SparseMatrix) -> Array | None:
        """Returns the posterior variance of each target, or None if this factor cannot give them.

        `joint` is the same model's signal at the measurements' sites followed by further sites. Each row of
        `weights` defines a target as a linear combination of the sites of `joint`.
        """


@runtime_checkable
class ForecastingFactor(Protocol):
    """A factor that goes through the measurements in the order of time."""

    def forecasts(self, joint: Signal, weights: SparseMatrix, residuals: Array) -> tuple[Array, Array] | None:
        """Returns each target's mean and variance, given the `residuals` of earlier time steps alone.

        `joint` and `weights` define the targets as in `LatentFactor.variances`. The result is None if this
        factor cannot forecast them.
        """


@runtime_checkable
class Surrogate(Protocol):
    """A factor whose matrix stands in for K. The likelihood and its derivatives are exactly that matrix's.

    Its `logdet_error` is zero until `estimate_error`.
    """

    def derivatives(self, block: Array, names: Sequence[str]) -> Array:
        """Returns the block's products with the surrogate matrix's derivatives, shape (p, n, m)."""


class Engine(Protocol):
    """Factors the covariances of one set of sites, and may learn from one to the next."""

    def factor(self, covariance: Covariance, tolerance: float) -> Factor:
        """Factors a covariance, aiming at `logdet_error <= tolerance`.

        Raises NumericalError if K cannot be factored.
        """


@runtime_checkable
class LearningEngine(Protocol):
    """An engine whose results depend, within their stated error, on what it factored before."""

    def forget(self) -> None:
        """Discards what the engine has learnt from earlier covariances."""
