"""The two classes that plugins derive from."""

import copy
import sysconfig
import traceback
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, TypeVar

from physmle._arrays import Array
from physmle._errors import InputError, PhysmleError, unknown
from physmle._model import field_settings
from physmle._model.declarations import Option, Parameter, convert_option

T = TypeVar("T")


class Plugin:
    """What every model has: parameters, options, and noise."""

    noise = Parameter(lambda scales: scales.noise, lower=0)
    observed: tuple[str, ...] = ()
    dimension: int = 2
    _added: Mapping[str, Option | Parameter] = {}

    def __init__(self, **options: Any) -> None:
        vars(self).update(configuration(self, options))

    def _with(self, attributes: Mapping[str, Any]) -> Self:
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
        domain: A PDE's domain when the user gives no mesh: the corners `(lower, upper)` of a box,
            or the path of a mesh file. By default, the box round the data.
        dimension: Of the space that `physmle check` uses when there is no domain.
    """

    domain: Any = None

    def outputs(self, mesh: Any) -> Mapping[str, Any]:
        """States the model on a dolfinx mesh. It runs once for each mesh, not for each evaluation.

        Returns:
            A UFL expression of the fields and states for each name.
        """
        raise InputError(f"{type(self).__name__} must define outputs(self, mesh)")


class BlackBox(Plugin):
    """A Gaussian process known only through products with its covariance. It needs no FEniCSx.

    In each method `points` has shape (n, d), with time as a last column if the data have one.
    physmle adds the noise.
    """

    def covariance(self, points: Array, block: Array) -> Array:
        """K X, for X of shape (n, m)."""
        raise InputError(f"{type(self).__name__} must define covariance(self, points, block)")

    def covariance_derivative(self, points: Array, block: Array, name: str) -> Array | None:
        """K_j X for the named parameter, or None to have it differenced."""
        return None

    def mean(self, points: Array) -> Array | float:
        """The mean, shape (n,). Its derivatives are differenced."""
        return 0.0


def declared(model: Plugin, kind: type[T]) -> dict[str, T]:
    """A model's parameters or options, in the order of declaration, with the noises last."""
    found: dict[str, Any] = {}
    for owner in reversed(type(model).__mro__):
        found.update(vars(owner))
    found.update(model._added)
    names = sorted(
        (name for name in found if isinstance(found[name], kind)),
        key=lambda name: name.split("_")[0] == "noise",
    )
    return {name: found[name] for name in names}


def configuration(model: Plugin, options: Mapping[str, Any], named: Collection[str] = ()) -> dict[str, Any]:
    """The attributes that set some options, and that add the field settings among them and in `named`."""
    bare = model._with({"_added": {}})
    parameters, known = declared(bare, Parameter), declared(bare, Option)
    offered = field_settings.OPTIONS if isinstance(model, Model) else {}
    offered = {name: each for name, each in offered.items() if not hasattr(type(model), name)}
    for name in options:
        if name in parameters or (name == "nu" and offered and name not in known):
            raise InputError(
                f"{name} is a parameter, not an option: use --set or --fix (set= or fix= in Python)"
            )
        if name not in known | offered:
            raise unknown("option", name, known | offered)
    values = {name: convert_option(name, (known | offered)[name], each) for name, each in options.items()}
    chosen = {name: getattr(model, name) for name in offered if name in model._added}
    chosen |= {name: values[name] for name in offered if name in values}
    implied = field_settings.implied_parameters(chosen, parameters)
    for name in (name for name in implied if hasattr(type(model), name) or name in offered):
        raise InputError(f"the field's options need a parameter named {name}, and that name is taken")
    if offered and not hasattr(type(model), "nu") and "nu" in [*named, *model._added]:
        implied = {"nu": field_settings.NU} | implied
    added = {name: offered[name] for name in chosen} | implied
    return values | ({"_added": added} if added or model._added else {})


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
            each
            for each in traceback.extract_tb(error.__traceback__)
            if not each.filename.startswith(libraries)
        ]
        place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise InputError(f"{what} failed{place}: {type(error).__name__}: {error}") from error
