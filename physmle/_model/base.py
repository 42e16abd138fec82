"""The classes from which plugins derive, and the functions that read a plugin's declarations.

A plugin is a user's or a built-in model class. Its declarations are its class attributes of the types
`Parameter` and `Option`. Field settings are the options and parameters, such as `anisotropy` and `nu`, that a
user can add to the Matérn fields of any model.
"""

import copy
import sysconfig
import traceback
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, TypeVar

from physmle._messages.errors import InputError, PhysmleError, argument, unknown
from physmle._model import field_settings
from physmle._model.declarations import Column, Option, Parameter, Scales, convert_option
from physmle._numerics.arrays import Array

T = TypeVar("T")
SomePlugin = TypeVar("SomePlugin", bound="Plugin")


class Plugin:
    """The base of `Model` and `BlackBox`, which gives them parameters, options and measurement noise."""

    noise = Parameter(lambda scales: scales.noise, lower=0)
    observed: tuple[str, ...] = ()
    vectors: Sequence[tuple[str, str]] | None = None
    dimension: int = 2
    _field_settings: Mapping[str, Option | Parameter] = {}  # the declarations of those in use, by name
    _family_parameters: Mapping[str, Parameter] = {}  # the parameters of the measurements' distribution
    _inputs: Mapping[str, Any] = {}  # the known coefficients read from files, by the `Input`'s name

    def __init__(self, **options: Any) -> None:
        vars(self).update(configuration(self, options))

    def _with_attributes(self, attributes: Mapping[str, Any]) -> Self:
        """Returns a shallow copy of the model in which these attributes have the given values."""
        model = copy.copy(self)
        vars(model).update(attributes)
        return model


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
        dimension: The dimension of the space that `physmle check` uses when there is no domain.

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
            block: A matrix X of m vectors, of shape (n, m).

        Returns:
            K X, where K is the n by n covariance matrix of the sites, without the noise.
        """
        raise InputError(f"{type(self).__name__} must define covariance(self, points, block)")

    def covariance_derivative(self, points: Array, block: Array, name: str) -> Array | None:
        """Multiplies by a derivative of the covariance.

        Args:
            points: The sites.
            block: A matrix X of m vectors, of shape (n, m).
            name: The name of the parameter θ_j to differentiate by.

        Returns:
            K_j X, where K_j = ∂K/∂θ_j, or None to have finite differences stand in for it.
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
    """Returns a model's declarations of one kind, such as `Parameter` or `Option`, by name.

    They include inherited ones, field settings and the parameters of the measurements' distribution. They are
    in the order of declaration, but `noise` and `noise_*` come last.
    """
    attributes: dict[str, Any] = {}
    for base in reversed(type(model).__mro__):
        attributes.update(vars(base))
    attributes.update(model._field_settings)
    attributes.update(model._family_parameters)
    names = sorted(
        (name for name in attributes if isinstance(attributes[name], kind)),
        key=lambda name: name.split("_")[0] == "noise",
    )
    return {name: attributes[name] for name in names}


def configuration(model: Plugin, options: Mapping[str, Any], named: Collection[str] = ()) -> dict[str, Any]:
    """Checks and converts the user's options, and returns the attributes that set them on the model.

    The attributes are the options' values and, if any field setting is in use, `_field_settings`. That
    declares the options of the Matérn fields that were set, and the parameters that come with them.

    Args:
        model: The model, which is not changed.
        options: The values by name, perhaps as text.
        named: The parameters that the user set, fixed or freed. If `nu` is among them and the model has no
            attribute of that name, it is added as a field setting.
    """
    bare_model = model._with_attributes({"_field_settings": {}})
    parameters = declared(bare_model, Parameter)
    model_options = declared(bare_model, Option)
    field_options = field_settings.OPTIONS if isinstance(model, Model) else {}
    field_options = {name: option for name, option in field_options.items() if not hasattr(type(model), name)}
    for name in options:
        if name in parameters or (name == "nu" and field_options and name not in model_options):
            raise InputError(
                f"{name} is a parameter, not an option: use {argument('set')} or {argument('fix')}"
            )
        if name not in model_options | field_options:
            raise unknown("option", name, model_options | field_options)
    values = {
        name: convert_option(name, (model_options | field_options)[name], value)
        for name, value in options.items()
    }
    field_values = {name: getattr(model, name) for name in field_options if name in model._field_settings}
    field_values |= {name: values[name] for name in field_options if name in values}
    implied = field_settings.implied_parameters(field_values, parameters)
    for name in implied:
        if hasattr(type(model), name) or name in field_options:
            raise InputError(f"the field's options need a parameter named {name}, and that name is taken")
    if field_options and not hasattr(type(model), "nu") and "nu" in [*named, *model._field_settings]:
        implied = {"nu": field_settings.NU} | implied
    settings = {name: field_options[name] for name in field_values} | implied
    if settings or model._field_settings:
        return values | {"_field_settings": settings}
    return values


def options_of(model: Plugin) -> dict[str, Any]:
    """Returns the value of each of a model's options, by name."""
    return {name: getattr(model, name) for name in declared(model, Option)}


def column_names(model: Plugin) -> list[str]:
    """Returns the name of the data column that each of a model's `Column` options reads."""
    return [str(getattr(model, name)) for name in declared(model, Column)]


def with_default_options(model: SomePlugin, scales: Scales) -> SomePlugin:
    """Returns a copy of the model with each option that is a function of the data's scales evaluated."""
    values = {}
    with plugin_code("an option's default"):
        for name, option in declared(model, Option).items():
            value = vars(model).get(name, option.default)
            values[name] = float(value(scales)) if callable(value) else value
    return model._with_attributes(values)


def noise_parameter(model: Plugin, output: str) -> str:
    """Returns the name of the parameter that is the standard deviation of an output's measurement error."""
    return f"noise_{output}" if f"noise_{output}" in declared(model, Parameter) else "noise"


@contextmanager
def plugin_code(activity: str) -> Iterator[None]:
    """Turns an exception from a plugin's code into an InputError that gives the plugin's file and line.

    The message begins with `activity`. physmle's errors and MemoryError pass through unchanged.
    """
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
        raise InputError(f"{activity} failed{place}: {type(error).__name__}: {error}") from error
