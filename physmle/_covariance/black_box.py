"""Adapts a black-box model, which gives only products with its covariance, to `Process` and `Signal`."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from physmle._covariance.discretised import DiscretisedModel
from physmle._covariance.operator import Values
from physmle._messages.errors import InputError, NumericalError
from physmle._model.base import BlackBox, declared, plugin_code
from physmle._model.declarations import Parameter
from physmle._numerics.arrays import Array
from physmle._observations.sites import Sites

_MOST_DRAWN = 10_000


class BlackBoxModel(DiscretisedModel):
    """The `DiscretisedModel` of a black box, which needs no mesh."""

    model: BlackBox

    def __init__(self, model: BlackBox) -> None:
        self.model = model

    def process(
        self, sites: Sites, unlinearised: Collection[str] = (), local_site_count: int = 0
    ) -> "BlackBoxProcess":
        return BlackBoxProcess(self.model, sites)


class BlackBoxProcess:
    """A black-box model that is tied to some sites.

    `differenced` collects the parameters for which the model gave no derivative of its covariance, so that
    finite differences were used.
    """

    is_linear = True
    is_iterative = False
    ambiguous_rows: Sequence[int] = ()

    def __init__(self, model: BlackBox, sites: Sites) -> None:
        self.model = model
        self.points = sites.points if sites.times is None else np.column_stack([sites.points, sites.times])
        self.differenced: set[str] = set()

    def at(self, values: Values) -> "BlackBoxSignal":
        return BlackBoxSignal(self, values)


class BlackBoxSignal:
    """The `Signal` of a black box. It calls the user's methods, and checks what they return."""

    def __init__(self, process: BlackBoxProcess, values: Values) -> None:
        self._process = process
        self._values = values
        self._points = process.points
        self._model = process.model._with_attributes(values)
        with plugin_code("the model's mean"):
            self.mean = np.array(
                np.broadcast_to(self._model.mean(self._points), len(self._points)), dtype=float
            )
        if not np.isfinite(self.mean).all():
            raise NumericalError("the model's mean is not finite")
        self._neighbours: dict[tuple[str, float], BlackBoxSignal] = {}

    def apply(self, block: Array) -> Array:
        with plugin_code("the model's covariance"):
            return _checked_product(block, self._model.covariance(self._points, block.copy()), "covariance")

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        for name in names:
            if name == "noise" or name in self._model._family_parameters:
                yield None
                continue
            with plugin_code("the model's covariance_derivative"):
                product = self._model.covariance_derivative(self._points, block.copy(), name)
            if product is None:
                self._process.differenced.add(name)
                product = self._finite_difference(name, lambda signal: signal.apply(block))
            yield _checked_product(block, product, "covariance_derivative")

    def mean_derivative(self, name: str) -> Array:
        return self._finite_difference(name, lambda signal: signal.mean)

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        return (
            self._root @ np.array([generator.standard_normal(len(self.mean)) for generator in generators]).T
        )

    @cached_property
    def _root(self) -> Array:
        """A dense W with W Wᵀ = K: the eigenvectors of K, scaled by the roots of their eigenvalues.

        The symmetric root would serve too, but would give other draws for the same seed.
        """
        if len(self.mean) > _MOST_DRAWN:
            raise InputError(
                f"conditional draws from a black box are limited to {_MOST_DRAWN:,} data and targets together"
            )
        variances, axes = np.linalg.eigh(self.apply(np.eye(len(self.mean))))
        return axes * np.sqrt(np.maximum(variances, 0))

    def _finite_difference(self, name: str, quantity: Callable[["BlackBoxSignal"], Array]) -> Array:
        """Returns the derivative of `quantity` with respect to a parameter, by a second-order difference.

        The difference is central, or one-sided beside a bound of the parameter.
        """
        value = self._values[name]
        parameter = declared(self._model, Parameter)[name]
        step = 2e-5 * min(abs(value) or 1.0, parameter.upper - parameter.lower)
        stencil = {-1: -0.5, 1: 0.5}
        if not parameter.lower <= value - step < value + step <= parameter.upper:
            stencil = {0: -1.5, 1: 2.0, 2: -0.5}
            step = step if value - step < parameter.lower else -step
        for offset in stencil:
            if (name, offset) not in self._neighbours:
                self._neighbours[name, offset] = self._process.at(
                    {**self._values, name: value + offset * step}
                )
        terms = [weight * quantity(self._neighbours[name, offset]) for offset, weight in stencil.items()]
        return np.sum(terms, axis=0) / step


def _checked_product(block: Array, product: Array, method: str) -> Array:
    """Returns a float copy of what the model's `method` gave, if it has the block's shape, or raises."""
    if np.shape(product) != block.shape:
        raise InputError(
            f"the model's {method} returned shape {np.shape(product)} for a block of {block.shape}"
        )
    return np.array(product, dtype=float)
