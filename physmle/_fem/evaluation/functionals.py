"""Evaluates an output that is a UFL form, such as a flux through a boundary, and its Jacobians."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from physmle._fem.evaluation.probes import Occasions
from physmle._fem.geometry.assembly import Assembler
from physmle._fem.symbolic.symbols import States, Symbols
from physmle._numerics.arrays import Array, SparseMatrix


class Functional:
    """A form with no test function, and its derivatives. Each is compiled when it is first assembled.

    The methods read the values that the dolfinx Functions hold. With `tangent`, they return total derivatives
    along the parameter that was chosen with `Symbols.set`. On a distributed mesh they are collective, and
    return this rank's part of a sum over the ranks.

    Args:
        form: The form, after `with_fixed_measures`.
        symbols: The model's symbols.

    Attributes:
        inputs: The Functions in the form that stand for fields or states.
        known: Its Functions that are not random, but change with the time or the experiment.
        is_linear: It is linear in its inputs.
    """

    def __init__(self, form: ufl.Form, symbols: Symbols) -> None:
        self._symbols = symbols
        self._form = form
        self.inputs = symbols.inputs(form)
        self.known = [function for function in extract_coefficients(form) if function in symbols.known]
        self.is_linear = symbols.is_linear(form)
        self._assemblers: dict[tuple[fem.Function | None, bool], Assembler | None] = {}

    def value(self, tangent: bool) -> float:
        assembler = self._assembler(None, tangent)
        return assembler.scalar() if assembler else 0.0

    def gradient(self, function: fem.Function, tangent: bool) -> Array | None:
        """Returns the derivative with respect to each degree of freedom of an input; None if it vanishes."""
        assembler = self._assembler(function, tangent)
        return assembler.vector() if assembler else None

    def _assembler(self, function: fem.Function | None, tangent: bool) -> Assembler | None:
        """Returns the assembler of the form, or of its gradient in a Function. None stands for zero."""
        if (function, tangent) not in self._assemblers:
            form = self._form
            if function is not None:
                test = ufl.TestFunction(function.function_space)
                form = expand_derivatives(ufl.derivative(form, function, test))
            if tangent and not form.empty():
                form = self._symbols.tangent(form)
            self._assemblers[function, tangent] = None if form.empty() else Assembler(form)
        return self._assemblers[function, tangent]


class FunctionalAtOccasions:
    """A functional at some times and experiments. Its methods are those of `PointExpression`.

    Between two time steps it reads the states as they are interpolated there.
    """

    def __init__(self, functional: Functional, occasions: Occasions, symbols: Symbols) -> None:
        self._functional = functional
        self._symbols = symbols
        times = np.zeros(len(occasions.positions)) if occasions.times is None else occasions.times
        keys = np.column_stack([times, occasions.settings])
        _, first_rows, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._occasions = occasions[first_rows]
        self._times = times[first_rows]
        self._index = index.ravel()
        self.is_linear = functional.is_linear

    def value(self, states: States, derivatives: States | None = None, tangent: bool = False) -> Array:
        """Returns the value at each occasion, or with `tangent` its total derivative along a parameter."""
        parts = [self._functional.value(tangent) for _ in self._loaded_occasions(states, derivatives)]
        return self._symbols.domain.team.sum(np.array(parts))[self._index]

    def jacobians(
        self, states: States, derivatives: States | None = None, tangent: bool = False
    ) -> dict[fem.Function, SparseMatrix]:
        """Returns this rank's part of the Jacobian with respect to each input, with a row for each occasion.

        An input whose matrix is identically zero is left out.
        """
        triplets: dict[fem.Function, list[tuple[Array, Array, Array]]] = {}
        for occasion in self._loaded_occasions(states, derivatives):
            for function in self._functional.inputs:
                gradient = self._functional.gradient(function, tangent)
                if gradient is None:
                    continue
                dofs = np.flatnonzero(gradient)
                triplets.setdefault(function, []).extend(
                    (
                        weights[occasion] * gradient[dofs],
                        np.full(len(dofs), occasion),
                        starts[occasion] + dofs,
                    )
                    for starts, weights in self._slices[function]
                )
        matrices = {}
        for function, parts in triplets.items():
            entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
            shape = (
                len(self._times),
                self._symbols.views[function].variable.length(self._occasions.timeline),
            )
            matrices[function] = scipy.sparse.csr_array((entries, (rows, columns)), shape)[self._index]
        return matrices

    @cached_property
    def _slices(self) -> dict[fem.Function, list[tuple[Array, Array]]]:
        """The offsets and the weights of the time steps round each occasion, by input."""
        views = {function: self._symbols.views[function] for function in self._functional.inputs}
        return {
            function: self._occasions.offsets(view.variable, view.lag) for function, view in views.items()
        }

    def _loaded_occasions(self, states: States, derivatives: States | None) -> Iterator[int]:
        """Loads one distinct occasion after another into the model's symbols, and yields its index."""
        symbols = self._symbols
        occasions = self._occasions
        for occasion, time in enumerate(self._times):
            step = int(np.ceil(occasions.positions[occasion]))
            settings = occasions.settings[occasion]
            symbols.set_conditions(time, occasions.timeline.lengths, step, settings, self._functional.known)
            for function in self._functional.inputs:
                self._interpolate(function, states, occasion, function.x.array)
                if derivatives is not None:
                    self._interpolate(
                        function, derivatives, occasion, symbols.views[function].derivative.x.array
                    )
            yield occasion

    def _interpolate(self, function: fem.Function, vectors: States, occasion: int, target: Array) -> None:
        """Fills `target` with an input's values at an occasion, or with zeros if `vectors` lacks them."""
        target[:] = 0
        vector = vectors.get(self._symbols.views[function].variable)
        if vector is None:
            return
        for starts, weights in self._slices[function]:
            start = starts[occasion] % len(vector)  # a vector with one step holds for all
            target += weights[occasion] * vector[start : start + len(target)]
