"""The two classes that plugins derive from."""

import copy
import sysconfig
import traceback
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, TypeVar

from physmle._arrays import Array
from physmle._errors import InputError, PhysmleError, argument, unknown
from physmle._model import field_settings
from physmle._model.declarations import Column, Option, Parameter, Scales, convert_option

T = TypeVar("T")
SomePlugin = TypeVar("SomePlugin", bound="Plugin")


class Plugin:
    """What every model has: parameters, options, and noise."""

    noise = Parameter(lambda scales: scales.noise, lower=0)
    observed: tuple[str, ...] = ()
    vectors: Sequence[tuple[str, str]] | None = None
    dimension: int = 2
    _field_settings: Mapping[str, Option | Parameter] = {}
    _family_parameters: Mapping[str, Parameter] = {}  # those of the measurements' distribution
    _inputs: Mapping[str, Any] = {}  # what was read for each `Input` that names a file

    def __init__(self, **options: Any) -> None:
        vars(self).update(configuration(self, options))

    def _with_attributes(self, attributes: Mapping[str, Any]) -> Self:
        """A copy in which these parameters and options read as the given objects."""
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin


class Model(Plugin):
    """A Gaussian process written in UFL. A subclass declares parameters and defines `outputs`.

    Options are set by keyword: `Wind(step=0.5)`.

    Attributes:
        noise: The standard deviation of the measurement error. A parameter named `noise_<output>`
            replaces it for that output.
        observed: The outputs that data measure, in the order of the data's columns; the others
            are hidden fields, for prediction. By default, all.
        vectors: Pairs of outputs that are the x and y components of a vector. For data on a map they
            are turned to and from east and north. Outputs named `u` and `v`, or `u_name` and
            `v_name`, form a vector without being listed, unless `vectors` is empty.
        domain: A PDE's domain when the user gives no mesh: the corners `(lower, upper)` of a box,
            or the path of a mesh file. By default, the box round the data.
        dimension: Of the space that `physmle check` uses when there is no domain.

    Example:
        >>> class Patchy(physmle.Model):
        ...     sigma = physmle.Parameter(1.0, lower=0)
        ...     length = physmle.Parameter(0.2, lower=0)
        ...
        ...     def outputs(self, mesh):
        ...         return {"value": physmle.matern_field(mesh, sigma=self.sigma, length=self.length)}
        >>> physmle.fit(Patchy, survey).converged
        True
    """

    domain: Any = None

    def outputs(self, mesh: Any) -> Mapping[str, Any]:
        """States the model on a dolfinx mesh. It runs for each mesh, not for each evaluation.

        Args:
            mesh: The mesh on which to make all function spaces.

        Returns:
            A UFL expression of the fields and states for each name.
        """
        raise InputError(f"{type(self).__name__} must define outputs(self, mesh)")


class BlackBox(Plugin):
    """A Gaussian process known only through products with its covariance. It needs no FEniCSx.

    In each method `points` has shape (n, d), with time as a last column if the data have one.
    physmle adds the noise.

    Example:
        >>> from scipy.spatial.distance import cdist
        >>> class Exponential(physmle.BlackBox):
        ...     length = physmle.Parameter(0.3, lower=0)
        ...
        ...     def covariance(self, points, block):
        ...         return np.exp(-cdist(points, points) / self.length) @ block
        >>> physmle.fit(Exponential, survey).free
        ['length', 'noise']
    """

    def covariance(self, points: Array, block: Array) -> Array:
        """Multiplies by the covariance.

        Args:
            points: The sites.
            block: X, of shape (n, m).

        Returns:
            K X.
        """
        raise InputError(f"{type(self).__name__} must define covariance(self, points, block)")

    def covariance_derivative(self, points: Array, block: Array, name: str) -> Array | None:
        """Multiplies by a derivative of the covariance.

        Args:
            points: The sites.
            block: X, of shape (n, m).
            name: The parameter j.

        Returns:
            K_j X, or None to have finite differences stand in for it.
        """
        return None

    def mean(self, points: Array) -> Array | float:
        """The mean. Its derivatives come from finite differences.

        Args:
            points: The sites.

        Returns:
            One number, or one for each site.
        """
        return 0.0


def declared(model: Plugin, kind: type[T]) -> dict[str, T]:
    """A model's parameters or options, in the order of declaration, with the noises last."""
    found: dict[str, Any] = {}
    for owner in reversed(type(model).__mro__):
        found.update(vars(owner))
    found.update(model._field_settings)
    found.update(model._family_parameters)
    names = sorted(
        (name for name in found if isinstance(found[name], kind)),
        key=lambda name: name.split("_")[0] == "noise",
    )
    return {name: found[name] for name in names}


def configuration(model: Plugin, options: Mapping[str, Any], named: Collection[str] = ()) -> dict[str, Any]:
    """The attributes that set some options, and that add the field settings among them and in `named`."""
    bare = model._with_attributes({"_field_settings": {}})
    parameters = declared(bare, Parameter)
    known = declared(bare, Option)
    offered = field_settings.OPTIONS if isinstance(model, Model) else {}
    offered = {name: option for name, option in offered.items() if not hasattr(type(model), name)}
    for name in options:
        if name in parameters or (name == "nu" and offered and name not in known):
            raise InputError(
                f"{name} is a parameter, not an option: use {argument('set')} or {argument('fix')}"
            )
        if name not in known | offered:
            raise unknown("option", name, known | offered)
    values = {name: convert_option(name, (known | offered)[name], value) for name, value in options.items()}
    chosen = {name: getattr(model, name) for name in offered if name in model._field_settings}
    chosen |= {name: values[name] for name in offered if name in values}
    implied = field_settings.implied_parameters(chosen, parameters)
    for name in (name for name in implied if hasattr(type(model), name) or name in offered):
        raise InputError(f"the field's options need a parameter named {name}, and that name is taken")
    if offered and not hasattr(type(model), "nu") and "nu" in [*named, *model._field_settings]:
        implied = {"nu": field_settings.NU} | implied
    added = {name: offered[name] for name in chosen} | implied
    return values | ({"_field_settings": added} if added or model._field_settings else {})


def options_of(model: Plugin) -> dict[str, Any]:
    """The values of all of a model's options."""
    return {name: getattr(model, name) for name in declared(model, Option)}


def column_names(model: Plugin) -> list[str]:
    """The data's column for each of a model's `Column`s."""
    return [str(getattr(model, name)) for name in declared(model, Column)]


def with_default_options(model: SomePlugin, scales: Scales) -> SomePlugin:
    """The model with the defaults that depend on the data worked out."""
    settled = {}
    with plugin_code("an option's default"):
        for name, option in declared(model, Option).items():
            value = vars(model).get(name, option.default)
            settled[name] = float(value(scales)) if callable(value) else value
    return model._with_attributes(settled)


def noise_parameter(model: Plugin, output: str) -> str:
    """The name of the parameter that is the standard deviation of an output's measurement error."""
    return f"noise_{output}" if f"noise_{output}" in declared(model, Parameter) else "noise"


@contextmanager
def plugin_code(what: str) -> Iterator[None]:
    """Turns an exception in a user's code into an error that gives the line."""
    try:
        yield
    except (PhysmleError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        libraries = (str(Path(__file__).parents[1]) + "/", "<", *sysconfig.get_paths().values())
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not frame.filename.startswith(libraries)
        ]
        place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise InputError(f"{what} failed{place}: {type(error).__name__}: {error}") from error
