"""A few weighted points that integrate over a density with one mode, like INLA's central composite design.

In coordinates z that make the curvature at the mode the identity, the rule for a normal density has the mode,
with the weight 2 / (p + 2), and points on the sphere of radius √(p + 2). That gives the mean, the covariance
and the mean of |z|⁴. Two corrections allow for a density that is not normal:

- Each half of each principal axis is stretched until the density falls along it as a normal one does. This
  follows a skew, and a ridge that is open at one end.
- Each point between the axes is then moved along its ray in the same way. This follows a ridge that bends.

A point's weight grows with the volume that its stretch adds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from physmle._numerics.arrays import Array

# Returns the logarithm of a density at a point, or -inf where it cannot be evaluated.
LogDensity = Callable[[Array], float]

# With more dimensions, the points on the axes only measure the stretches. That halves the rule's size.
_MOST_DIMENSIONS_WITH_AXES = 4
# A point is placed without another evaluation if it lies within this factor of the last one.
_CLOSE_FACTOR = 1.3
_MOST_EVALUATIONS_ON_A_RAY = 5
# One ray stands for a wide cone, so its own stretch changes its weight by at most this factor.
_MOST_REWEIGHTING = 3.0


@dataclass(frozen=True)
class Rule:
    """Points and their weights.

    Attributes:
        points: One to a row. The first is the mode.
        weights: They sum to one.
        open_directions: Directions in which the density did not fall off as far as it was followed.
    """

    points: Array
    weights: Array
    open_directions: list[Array]


def cubature(log_density: LogDensity, mode: Array, height: float, curvature: Array) -> Rule:
    """Returns a rule for a density, from its mode and roughly its curvature there.

    Args:
        log_density: It is called once or twice for most points.
        mode: It may be off by a fraction of a standard deviation.
        height: The logarithm of the density at `mode`.
        curvature: A positive definite matrix near minus the Hessian of `log_density`.
    """
    count = len(mode)
    rays = _Rays(log_density, mode, height)
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    axes = eigenvectors / np.sqrt(eigenvalues)
    if count == 1:
        return _rule_on_a_line(rays, axes[:, 0])

    radius = math.sqrt(count + 2)
    has_axial_points = count <= _MOST_DIMENSIONS_WITH_AXES
    axial_radius = radius if has_axial_points else 2.0
    forward = np.array([rays.stretch(axis, axial_radius) for axis in axes.T])
    backward = np.array([rays.stretch(-axis, axial_radius) for axis in axes.T])
    mean_stretch = (forward + backward) / 2

    offsets = []
    masses = []
    if has_axial_points:
        for sign, stretches in ((1, forward), (-1, backward)):
            offsets += list(sign * radius * (axes * stretches).T)
            masses += list(stretches / mean_stretch)
    for direction in _oblique_directions(count):
        stretches = np.where(direction > 0, forward, backward)
        ray = axes @ (stretches * direction)
        stretch = rays.stretch(ray, radius)
        offsets.append(radius * stretch * ray)
        volume = np.prod(stretches / mean_stretch, where=direction != 0) * stretch**count
        masses.append(float(np.clip(volume, 1 / _MOST_REWEIGHTING, _MOST_REWEIGHTING)))
    weights = np.array([2, *(count * np.array(masses) / sum(masses))]) / (count + 2)
    return Rule(mode + np.array([np.zeros(count), *offsets]), weights, rays.open_directions)


class _Rays:
    """Follows a density outward from its mode."""

    def __init__(self, log_density: LogDensity, mode: Array, height: float) -> None:
        self._log_density = log_density
        self._height = height
        self.mode = mode
        self.open_directions: list[Array] = []

    def stretch(self, ray: Array, radius: float) -> float:
        """Returns the s for which the log-density has fallen by radius² / 2 at s · radius · ray.

        It is 1 for a normal density of which `ray` is one standard deviation. Where the density cannot be
        evaluated so far out, it is the largest stretch at which it could.
        """
        # The root of the fall, in units of its goal, is about linear in the stretch.
        inner = (0.0, 0.0)
        outer = (math.inf, math.inf)
        stretch = 1.0
        for _ in range(_MOST_EVALUATIONS_ON_A_RAY):
            fall = self._height - self._log_density(self.mode + stretch * radius * ray)
            root = math.sqrt(2 * max(fall, 0)) / radius
            if root < 1:
                inner = (stretch, root)
            else:
                outer = (stretch, root)
            has_failed = math.isfinite(outer[0]) and math.isinf(outer[1])
            if math.isinf(outer[0]):
                guess = stretch / max(root, 0.4)
            elif has_failed:
                guess = (inner[0] + outer[0]) / 2
            else:
                guess = inner[0] + (outer[0] - inner[0]) * (1 - inner[1]) / (outer[1] - inner[1])
            if 1 / _CLOSE_FACTOR < root < _CLOSE_FACTOR:
                return inner[0] if has_failed else guess
            # Against a steep wall, the secant would creep up from the inside.
            stretch = guess if math.isinf(outer[0]) else max(guess, inner[0] + (outer[0] - inner[0]) / 3)
        if math.isinf(outer[0]):
            self.open_directions.append(ray)
        return max(inner[0], 1e-9) if has_failed or math.isinf(outer[0]) else guess


def _rule_on_a_line(rays: _Rays, axis: Array) -> Rule:
    """Returns the Gauss-Hermite rule of five points, each stretched by itself."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    order = np.argsort(np.abs(nodes))
    nodes = nodes[order]
    stretches = np.array([rays.stretch(np.sign(node) * axis, abs(node)) for node in nodes[1:]])
    stretches = np.array([stretches[:2].mean(), *stretches])
    weights = weights[order] * stretches
    return Rule(rays.mode + np.outer(nodes * stretches, axis), weights / weights.sum(), rays.open_directions)


def _oblique_directions(count: int) -> Array:
    """Returns the rows of the Hartley matrix and their opposites: an orthogonal frame far from the axes."""
    angles = 2 * math.pi * np.outer(np.arange(count), np.arange(count)) / count
    frame = np.round(np.cos(angles) + np.sin(angles), 14) / math.sqrt(count)
    return np.vstack([frame, -frame])
