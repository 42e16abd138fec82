"""The measures and expressions that a plugin may use in its equations and outputs."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._fem.pde.measures import TagSet
from physmle._fem.symbolic.known_functions import as_expression, delta
from physmle._fem.tracing.graph import recording
from physmle._messages.errors import InputError
from physmle._messages.keywords import number


def time(mesh: dolfinx.mesh.Mesh) -> fem.Constant:
    """Returns the time: that of the new step in a PDE, and that of the observation in an output.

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


def time_step(mesh: dolfinx.mesh.Mesh, back: int = 0) -> fem.Constant:
    """The length of the present step of `evolve`, for a scheme with uneven `times`.

    Args:
        mesh: The one given to `outputs`.
        back: With 1, that of the step before, and so on.

    Returns:
        A UFL constant.

    Example:
        >>> class Settling(physmle.Model):
        ...     def outputs(self, mesh):
        ...         start = physmle.matern_field(mesh, length=0.2)
        ...         V = start.function_space
        ...         u, before, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        ...         F = ((u - before) / physmle.time_step(mesh) * w + dot(grad(u), grad(w))) * dx
        ...         times = [0, 0.001, 0.003, 0.01]
        ...         return {"value": physmle.evolve(F, u, before, times=times, initial=start)}
        >>> is_sound(Settling)
        True
    """
    if not isinstance(back, int) or back < 0:
        raise InputError(f"time_step: `back` must be a whole number from 0, not {back!r}")
    return recording(mesh).symbols.step_length(back)


def point_source(space: fem.FunctionSpace, point: Sequence[float | fem.Constant]) -> fem.Function:
    """Dirac's delta at a point: `point_source(V, point) * v * dx` is exactly v there.

    Multiply it by any strength, which may depend on parameters, `Column` options, the time and fields.

    Args:
        space: The space of the test function v.
        point: Its coordinates, in the plane of the mesh. Each is a number or a `Column`.

    Returns:
        A Function that is zero outside the cell which holds the point.

    Example:
        >>> class Well(physmle.Model):
        ...     def outputs(self, mesh):
        ...         z = physmle.matern_field(mesh, sigma=0.3, length=0.2)
        ...         V = z.function_space
        ...         h, w = fem.Function(V), ufl.TestFunction(V)
        ...         F = (ufl.exp(z) * dot(grad(h), grad(w)) - physmle.point_source(V, (0.4, 0.5)) * w) * dx
        ...         return {"drawdown": physmle.solve(F, h, [physmle.dirichlet(V, 0.0)])}
        >>> is_sound(Well)
        True
    """
    return delta(recording(space.mesh).symbols, space.ufl_element().embedded_superdegree, point)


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
    return as_expression(recording(mesh).symbols, text)
