"""Checks that the end of a search is a maximum, and tries other starts where there are signs of several.

Fisher scoring also stops at a saddle and on a plateau, since the information is never negative. But there the
information is singular: some parameter, or some combination, has no effect to the first order. A fit in which
every parameter has a clear effect therefore needs no further evaluation.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np

from physmle._inference.optimise.direct_search import DirectSearch
from physmle._inference.optimise.fisher_scoring import INTERRUPTED, FisherScoring, Maximum
from physmle._inference.optimise.parameter_space import Axis, ParameterSpace
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.optimise.tweedie_peaks import other_dispersions
from physmle._inference.problem import Problem
from physmle._messages.errors import PhysmleError
from physmle._messages.progress import report
from physmle._numerics.arrays import Array

# A coordinate with less information has no effect. One without bounds has no natural unit, and so needs less.
_NO_EFFECT = 0.01
_NO_EFFECT_UNBOUNDED = 1e-8
# A combination has no effect if it is an eigenvector of the scaled information with a smaller eigenvalue.
_SINGULAR = 1e-7
# A logarithm with a larger standard error is poorly determined.
_WIDE = 1.5
# An amplitude within so many standard errors of zero may be noise. A range of so many may hold other peaks.
_SIGNIFICANT = 2.5
_NARROW = 6
# An amplitude of either sign needs more, since with the wrong one it can fit the flank of the true signal.
_SIGNIFICANT_WITH_SIGN = 5
# Further starts are tried only if one evaluation is estimated to take less than this many seconds.
_QUICK_SECONDS = 2.0
# A search from another start ends within so many standard errors of its maximum, or after so many steps.
_NEAR_ENOUGH = 0.2
_MOST_STEPS = 15
# A length that ended at its lower edge starts again from this share of the data's extent.
_FAIR_LENGTH = 0.15


class MaximumCheck:
    """Looks for a point with a higher likelihood than the end of a search. Collective.

    Attributes:
        stepwise: The parameters whose derivative was found to be zero, though the likelihood depends on them.
    """

    def __init__(self, setup: FitSetup, problem: Problem, space: ParameterSpace, maximum: Maximum) -> None:
        iterate = maximum.iterate
        assert iterate.derivatives is not None
        self._setup = setup
        self._problem = problem
        self._space = space
        self._values = iterate.values
        self._direct = DirectSearch(problem, space, iterate)
        self._is_quick = setup.engine.seconds < _QUICK_SECONDS
        self._point = space.point(iterate.values)
        self._typical = space.point({axis.name: axis.typical for axis in space.axes})
        jacobian = space.derivatives(iterate.values)
        self._fisher = iterate.derivatives.fisher * np.outer(jacobian, jacobian)
        self._sides = np.array([maximum.edges.get(name, 0) for name in space.names], int)
        self._is_bounded = np.array([axis.is_bounded for axis in space.axes], bool)
        least = np.where(self._is_bounded, _NO_EFFECT, _NO_EFFECT_UNBOUNDED / np.maximum(self._point**2, 1))
        self._has_no_effect = np.diagonal(self._fisher) < least
        self.stepwise: list[str] = []

    def higher_point(self, switches: Collection[str], tries_other_starts: bool) -> dict[str, float] | None:
        """Returns values with a higher likelihood, from which to search again; or None if it finds none.

        `switches` are the parameters in conditions, along which values are compared in any case.
        """
        if tries_other_starts and (beyond := self._beyond_limits()):
            return beyond
        direct = self._direct
        self.stepwise = direct.missed_by_derivatives()
        places = self._places_of_weak_signals() if self._is_quick and tries_other_starts else []
        for axis in self._space.axes:
            if axis.name in (*self.stepwise, *switches) or axis in places:
                direct.maximise_along(axis)
        for name, value in self._single_changes():
            direct.change(name, value)
        if direct.higher is None and tries_other_starts:
            for start in [*self._other_starts(), *self._starts_at_other_places(places)]:
                self._search_from(start)
        return direct.higher

    def _beyond_limits(self) -> dict[str, float] | None:
        """Returns values just past the default limits that hold back parameters which still have an effect.

        That happens if a model's default is off by more than ten decades, as it may be in other units.
        """
        moved = {}
        for index in np.flatnonzero((self._sides != 0) & ~self._has_no_effect):
            axis = self._space.axes[index]
            side = self._sides[index]
            beyond = axis.value(self._point[index] + side)
            if axis.reaching(beyond) != axis:
                moved[axis.name] = beyond
        return self._values | moved if moved else None

    def _single_changes(self) -> Iterator[tuple[str, float]]:
        """Yields other values to try for single parameters, with the others as they are.

        A parameter without effect goes back towards its typical value. One that the score presses against an
        edge is at a local maximum. It is tried only if that edge is zero, where a black box's length leaves a
        plateau, and if it is no noise.
        """
        for index in np.flatnonzero(self._has_no_effect & self._is_bounded):
            axis = self._space.axes[index]
            way_back = self._point[index] - self._typical[index]
            offsets: tuple[float, ...] = (0, 1.5, 3, 5)
            if self._sides[index]:
                has_vanished = self._sides[index] < 0 and axis.lower == 0
                is_tried = has_vanished and self._is_quick and axis.name not in self._setup.spreads
                offsets = (0,) if is_tried else ()
            for offset in offsets:
                if offset + 1 < abs(way_back):
                    yield axis.name, axis.value(self._typical[index] + math.copysign(offset, way_back))
        yield from other_dispersions(self._problem, self._direct.likelihood, self._space, self._values)

    def _other_starts(self) -> Iterator[Array]:
        """Yields the points from which a further search might end higher."""
        space = self._space
        is_stepwise = np.isin(space.names, self.stepwise)
        user_start = space.point(self._setup.parameters.values)
        if self._is_poorly_determined() and (np.abs(user_start - self._typical) > 0.5).any():
            yield np.where(is_stepwise, self._point, self._typical)
        if not self._is_quick:
            return
        # A field that is shorter than its cells stands in for the noise, which can be a maximum of its own.
        at_lower_edge = [name for name, side in zip(space.names, self._sides, strict=True) if side < 0]
        fields = self._problem.discretised.field_lengths(self._values) if at_lower_edge else []
        if too_short := [field.parameter for field in fields if field.parameter in at_lower_edge]:
            typical = {axis.name: axis.typical for axis in space.axes}
            yield space.point(typical | dict.fromkeys(too_short, _FAIR_LENGTH * self._problem.extent))
        # Where an amplitude vanishes, its other parameters are idle, and may be why it is of no use.
        is_idle = self._has_no_effect & (self._sides == 0) & ~is_stepwise
        is_idle |= self._has_no_effect & self._is_idle_at_limit()
        if is_idle.any():
            restored = np.where(self._has_no_effect & ~is_stepwise, self._typical, self._point)
            yield restored + 1.5 * is_idle
            yield restored + 1.5 * is_idle * (-1.0) ** np.cumsum(is_idle)
        # Two parts of a model that start alike stay alike, unless the start is moved along their difference.
        for direction in self._singular_directions()[:2]:
            yield self._point + 0.7 * direction

    def _is_idle_at_limit(self) -> Array:
        """Returns which parameters have drifted to a field's shortest or longest length, or the like."""
        is_limited = [
            axis.name not in self._setup.spreads and math.isfinite(axis.most if side > 0 else axis.least)
            for axis, side in zip(self._space.axes, self._sides, strict=True)
        ]
        return np.array(is_limited, bool) & (self._sides != 0)

    def _is_poorly_determined(self) -> bool:
        """Returns whether any parameter is at an edge, has no effect, or has a wide interval."""
        if self._has_no_effect.any() or self._sides.any():
            return True
        return bool((self._errors()[self._is_bounded] > _WIDE).any())

    def _errors(self) -> Array:
        """Returns rough standard errors of the coordinates, which are huge where there is no information."""
        size = np.sqrt(np.maximum(np.diagonal(self._fisher), 1e-200))
        scaled = self._fisher / np.outer(size, size) + _SINGULAR * np.eye(len(size))
        return np.sqrt(np.abs(np.diagonal(np.linalg.inv(scaled)))) / size

    def _signal_errors(self) -> dict[Axis, float]:
        """Returns rough standard errors of the parameters that may be a signal's amplitude or place.

        The parameters of the fields, the noise and the families are neither.
        """
        discretised = self._problem.discretised
        model = discretised.model
        known = {*self._setup.spreads, *model._field_settings, *model._family_parameters}
        known |= {field.parameter for field in discretised.field_lengths(self._values) if field.parameter}
        errors = self._errors() * self._space.derivatives(self._values)
        return {
            axis: error
            for axis, error in zip(self._space.axes, errors.tolist(), strict=True)
            if axis.name not in known
        }

    def _weak_amplitudes(self, place: Axis) -> dict[Axis, float]:
        """Returns the standard errors of the parameters, besides a place, that cannot be told from zero."""
        return {
            axis: error
            for axis, error in self._signal_errors().items()
            if axis != place
            and axis.lower <= 0
            and abs(self._values[axis.name])
            < (_SIGNIFICANT_WITH_SIGN if axis.lower else _SIGNIFICANT) * error
        }

    def _places_of_weak_signals(self) -> list[Axis]:
        """Returns the parameters that may be the place or the frequency of a signal that was not found.

        At a wrong place a signal fits only noise. So its amplitude is within a few standard errors of zero.
        Its place is then held to a small part of its span, unless the amplitude has all but vanished. Or the
        place has run to a bound, where the signal does the least harm.
        """
        places = []
        for index, axis in enumerate(self._space.axes):
            if axis.span is None or (error := self._signal_errors().get(axis)) is None:
                continue
            lower, upper = axis.span
            is_narrow = upper - lower > _NARROW * error
            weak = self._weak_amplitudes(axis)
            has_vanished = any(abs(self._values[other.name]) < weak[other] for other in weak)
            if self._sides[index] or has_vanished or (is_narrow and weak):
                places.append(axis)
        return places

    def _starts_at_other_places(self, places: list[Axis]) -> Iterator[Array]:
        """Yields the best point across each place's span, for small amplitudes of either sign.

        With the fit's own amplitudes no place may gain, since they may be zero, or have the wrong sign.
        """
        for place in places:
            weak = self._weak_amplitudes(place)
            sizes = {axis: min(error, abs(axis.typical) or error) for axis, error in weak.items()}
            has_sign = any(axis.lower < 0 < axis.upper for axis in weak)
            for sign in (1, -1)[: bool(weak) + has_sign]:
                amplitudes = {axis.name: _signed(axis, size, sign) for axis, size in sizes.items()}
                yield self._space.point(self._direct.best_in_span(place, amplitudes))

    def _singular_directions(self) -> list[Array]:
        """Returns the combinations without effect, of parameters that each have one, scaled to at most 1."""
        kept = np.flatnonzero(~self._has_no_effect)
        size = np.sqrt(np.diagonal(self._fisher)[kept])
        eigenvalues, vectors = np.linalg.eigh(self._fisher[np.ix_(kept, kept)] / np.outer(size, size))
        directions = []
        for vector in vectors.T[eigenvalues < _SINGULAR]:
            direction = np.zeros(len(self._point))
            direction[kept] = vector / size
            directions.append(direction / direction[np.abs(direction).argmax()])
        return directions

    def _search_from(self, start: Array) -> None:
        """Runs a short search, and offers its end as the best point."""
        space = self._space
        report("checking the maximum from another start")
        try:
            scoring = FisherScoring(
                self._direct.likelihood, space, space.values(start), self._problem.method.tol, rough=False
            )
            maximum = scoring.run(_MOST_STEPS, lambda _: None, _NEAR_ENOUGH)
        except PhysmleError:  # the model need not be solvable at every start
            return
        if maximum.failure == INTERRUPTED:
            raise KeyboardInterrupt
        self._direct.offer(maximum.iterate.values, maximum.iterate.loglik, maximum.iterate.error)


def _signed(axis: Axis, size: float, sign: int) -> float:
    """Returns a value of this size inside the bounds, with this sign if it can; or else the typical value."""
    lower, upper = axis.span or (axis.lower, axis.upper)
    return next((value for value in (sign * size, -sign * size) if lower < value < upper), axis.typical)
