"""The measures and expressions that a plugin may use in its equations and outputs."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._errors import InputError
from physmle._fem.graph import recording
from physmle._fem.pde.measures import TagSet
from physmle._keywords import number


def time(mesh: dolfinx.mesh.Mesh) -> fem.Constant:
    """The time: that of the new step in a PDE, and that of the observation in an output.

    Args:
        mesh: The one given to `outputs`.

    Returns:
        A UFL constant.

    Example:
        >>> class Fading(physmle.Model):
        ...     def outputs(self, mesh):
        ...         return {"value": ufl.exp(-physmle.time(mesh)) * physmle.matern_field(mesh, length=0.2)}
        >>> is_sound(Fading)
        True
    """
    return recording(mesh).symbols.time


def boundary(mesh: dolfinx.mesh.Mesh, *tags: int | str) -> ufl.Measure:
    """The measure `ds` on some boundaries.

    Args:
        mesh: The one given to `outputs`.
        tags: Their names or numbers. With none, it is the whole boundary.

    Returns:
        A UFL measure.

    Example:
        >>> class Heated(physmle.Model):
        ...     def outputs(self, mesh):
        ...         flux = physmle.matern_field(mesh, length=0.2)
        ...         u, w = fem.Function(flux.function_space), ufl.TestFunction(flux.function_space)
        ...         F = (dot(grad(u), grad(w)) + u * w) * dx - flux * w * physmle.boundary(mesh, "left")
        ...         return {"temperature": physmle.solve(F, u)}
        >>> is_sound(Heated)
        True
    """
    return ufl.Measure("ds", domain=mesh, subdomain_data=TagSet(tags) if tags else None)


def region(mesh: dolfinx.mesh.Mesh, *tags: int | str) -> ufl.Measure:
    """The measure `dx` on some tagged cells.

    Args:
        mesh: The one given to `outputs`.
        tags: Their names or numbers. With none, it is the whole domain.

    Returns:
        A UFL measure.

    Example:
        >>> class Smoothed(physmle.Model):
        ...     def outputs(self, mesh):
        ...         z = physmle.matern_field(mesh, length=0.2)
        ...         u, w = fem.Function(z.function_space), ufl.TestFunction(z.function_space)
        ...         F = (0.01 * dot(grad(u), grad(w)) + (u - z) * w) * physmle.region(mesh)
        ...         return {"value": physmle.solve(F, u)}
        >>> is_sound(Smoothed)
        True
    """
    return ufl.Measure("dx", domain=mesh, subdomain_data=TagSet(tags) if tags else None)


def difference(function: fem.Function, axis: int, step: float) -> Expr:
    """The central difference (f(x + h e) - f(x - h e)) / 2h, for use in an output.

    Args:
        function: A field, or the unknown of a PDE.
        axis: The direction e: 0 for x, 1 for y, 2 for z. On the sphere, 0 is east and 1 is north.
        step: The distance h.

    Returns:
        A UFL expression.

    Example:
        >>> class Terrain(physmle.Model):
        ...     def outputs(self, mesh):
        ...         height = physmle.matern_field(mesh, length=0.2)
        ...         return {"tilt": physmle.difference(height, axis=0, step=0.05)}
        >>> is_sound(Terrain)
        True
    """
    symbols = recording(function.function_space.mesh).symbols if isinstance(function, fem.Function) else None
    if symbols is None or function not in symbols.views:
        raise InputError("difference: the first argument must be a field or the unknown of a PDE")
    if number("step", step) <= 0:
        raise InputError(f"step must be positive, not {step}")
    if not 0 <= axis < symbols.domain.dimension:
        raise InputError(
            f"the model differences along axis {axis}, but the data have "
            f"{symbols.domain.dimension} coordinate(s)"
        )
    view = symbols.views[function]
    ends = [fem.Function(function.function_space) for _ in range(2)]
    for end, sign in zip(ends, (1, -1), strict=True):
        symbols.register(
            end, view.variable, view.lag, tuple(sign * step * np.eye(symbols.domain.coordinates)[axis])
        )
    return (ends[0] - ends[1]) / (2 * step)


def formula(text: str | float | Sequence[float], mesh: dolfinx.mesh.Mesh) -> Expr:
    """Turns arithmetic into UFL, so that an option can be a function. The text is parsed, never run.

    Args:
        text: A formula in x, y, z, t and pi. Commas make it a vector, as in `"x + 5, y + 5"`. A number
            or a sequence of numbers is taken as it is.
        mesh: The one given to `outputs`.

    Returns:
        A UFL expression.

    Example:
        >>> class Trend(physmle.Model):
        ...     trend = physmle.Option("2 * x")
        ...
        ...     def outputs(self, mesh):
        ...         mean = physmle.formula(self.trend, mesh)
        ...         return {"value": physmle.matern_field(mesh, length=0.2, mean=mean)}
        >>> is_sound(Trend(trend="sin(pi * y)"))
        True
    """
    value = recording(mesh).symbols.formula(text) if isinstance(text, str) else text
    return ufl.as_vector(list(value)) if isinstance(value, Sequence | np.ndarray) else ufl.as_ufl(value)
