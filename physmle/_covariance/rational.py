"""Approximates the power λ^-α of an SPDE's operator by a sum of covariances of Markov fields.

This is the covariance-based form of :cite:t:`bolin`. With α = m + f,

    λ^-f ≈ C Π (λ + ω(i + f)) / (λ + ω(i)),    i = 0, ..., POLES - 1,

where ω rises from 0 to ∞, evenly in its logarithm across the spectrum. Zeros and poles interlace, so
every partial fraction is positive. The zeros slide from one pole to the next as f goes from 0 to 1,
so whole powers are exact, and the first derivative in α is continuous through them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from physmle._numerics.arrays import Array

POLES = 4
# A power this near a whole number is that number.
WHOLE_WITHIN = 1e-9
_SAMPLES = (np.arange(64) + 0.5) / 64


@dataclass(frozen=True)
class Term:
    """One term of the approximation: weight λ^-power, divided by 1 + share (λ - 1) if it has a pole.

    `pole` numbers the poles from 1. It is 0 for a plain power of λ. The derivative of a term is also a
    `Term`, which holds the derivatives of `weight` and `share`.
    """

    power: int
    pole: int
    weight: float
    share: float


def split(power: float) -> tuple[int, float]:
    """Returns the whole part and the fraction of a power. A power very near a whole number is that number."""
    whole = math.floor(power + WHOLE_WITHIN / 2)
    return whole, power - whole if power - whole > WHOLE_WITHIN / 2 else 0.0


def terms(whole: int, fraction: float, top: float, width: float | None = None) -> list[Term]:
    """Returns the terms whose sum approximates λ^-(whole + fraction) over the operator's spectrum.

    The spectrum ends at `top`. It begins at 1, or at `top / width` if a width is given. For a whole power,
    only one term has a weight above zero.
    """
    return _as_terms(whole, *_partial_fractions(fraction, top, width))


def term_derivatives(
    whole: int, fraction: float, top: float, width: float | None, direction: tuple[float, float]
) -> list[Term]:
    """Returns the derivatives of `terms` along a direction in (fraction, top), by an exact complex step."""
    stepped = _partial_fractions(fraction + 1e-30j * direction[0], top + 1e-30j * direction[1], width)
    return _as_terms(whole, *(part.imag * 1e30 for part in stepped))


def with_simple_poles(plain: list[Term]) -> list[Term]:
    """Rewrites the terms for a whole part of 1, so that no pole is multiplied by λ⁻¹.

    The sum stays the same, and the poles get negative weights:

        w / (λ (1 + s (λ - 1))) = (w / λ - w s / (1 + s (λ - 1))) / (1 - s)

    A pole's precision then reaches one row of nodes and not two, which saves two thirds of a factor's flops.
    """
    inverse_term, inverse_square_term, *poles = plain
    moved = [pole.weight / (1 - pole.share) for pole in poles]
    simple = [
        replace(pole, power=0, weight=-part * pole.share) for pole, part in zip(poles, moved, strict=True)
    ]
    return [replace(inverse_term, weight=inverse_term.weight + sum(moved)), inverse_square_term, *simple]


def simple_pole_derivatives(plain: list[Term], derivatives: list[Term]) -> list[Term]:
    """Returns the derivatives of `with_simple_poles(plain)`, given those of `plain`, by a complex step."""
    step: Any = 1e-30j
    stepped = [
        replace(
            term, weight=term.weight + step * derivative.weight, share=term.share + step * derivative.share
        )
        for term, derivative in zip(plain, derivatives, strict=True)
    ]
    return [
        replace(term, weight=1e30 * term.weight.imag, share=1e30 * term.share.imag)
        for term in with_simple_poles(stepped)
    ]


def relative_error(fraction: float, top: float, width: float | None = None) -> float:
    """Returns the largest relative error of the approximation for λ from 1 to `top`.

    That also bounds the relative error of the variance of any linear output.
    """
    spectrum = np.geomspace(1, top, 400)
    weights, shares = _partial_fractions(fraction, top, width)
    return float(np.abs(1 / (1 + np.outer(spectrum - 1, shares)) @ weights * spectrum**fraction - 1).max())


def _as_terms(whole: int, weights: Array, shares: Array) -> list[Term]:
    """Returns the partial fractions of λ^-f, each multiplied by λ^-whole, as a list of terms."""
    powers_and_poles = [(whole, 0), (whole + 1, 0), *((whole, pole) for pole in range(1, POLES))]
    return [
        Term(*power_and_pole, float(weight), float(share))
        for power_and_pole, weight, share in zip(powers_and_poles, weights, shares, strict=True)
    ]


def _partial_fractions(fraction: complex, top: complex, width: complex | None) -> tuple[Array, Array]:
    """Returns the weights w and the shares s of λ^-f ≈ Σ w / (1 + s (λ - 1)), where f is `fraction`."""
    width = width or top
    spacing = (np.log(width) + 5) / POLES
    steps = np.arange(POLES)

    def omega(step: Array) -> Array:
        ends = np.expm1(-spacing * step) / np.expm1(-spacing * (POLES - step))
        return top / np.sqrt(width) * np.exp(spacing * (step - POLES / 2)) * ends**2

    poles = omega(steps + 0 * fraction)
    zeros = omega(steps + fraction)
    spectrum = top / width ** _SAMPLES[:, None]
    logarithms = np.log((spectrum + zeros) / (spectrum + poles)).sum(axis=1, keepdims=True)
    scale = np.exp(-(logarithms + fraction * np.log(spectrum)).mean())
    gaps = poles - poles[:, None] + np.eye(POLES)
    residues = ((zeros - poles[:, None]) / gaps).prod(axis=1)
    return scale * np.append(1, residues / (1 + poles)), np.append(0, 1 / (1 + poles))
