"""Declares a Matérn field from a plugin's arguments and the settings that the user added to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import dolfinx
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._fem.fields.matern import Declaration, MaternField, varies
from physmle._fem.geometry.periodicity import axis_numbers
from physmle._fem.symbolic.symbols import Variable
from physmle._fem.tracing.graph import Graph, recording
from physmle._messages.errors import InputError, unknown
from physmle._messages.keywords import listed
from physmle._model.field_settings import IN_TIME
from physmle._numerics.globe import unsupported_on_sphere

Scalar: TypeAlias = Expr | float


def matern_field(
    mesh: dolfinx.mesh.Mesh,
    *,
    sigma: Scalar | Sequence[Scalar] = 1.0,
    length: Scalar,
    mean: Scalar | Sequence[Scalar] = 0.0,
    correlation: Scalar | Sequence[Sequence[Scalar]] = 0.0,
    nu: Scalar | None = None,
    ratio: Scalar | None = None,
    angle: Scalar | None = None,
    scales: Sequence[tuple[Scalar, Scalar]] | None = None,
    barriers: Sequence[int | str] | None = None,
    in_time: str | None = None,
    timescale: Scalar | None = None,
    periodic: str | Sequence[int | str] = (),
) -> Any:
    """A Matérn random field, as a piecewise linear dolfinx Function on `mesh`.

    Its correlation is proportional to (r/l)^nu K_nu(r/l). Beside a PDE, it lives on a larger mesh of
    its own and is interpolated to the nodes of `mesh`. Each number may be an expression of parameters.
    What is left at None, the user may set with `free="nu"`, `options={"anisotropy": True}` and the like.

    Args:
        mesh: The one given to `outputs`.
        sigma: The standard deviation; a sequence gives that many fields of one length. It may also
            depend on the coordinates, and on Functions that hold covariates.
        length: The l above, which may vary as sigma may. The practical range is √(8 nu) l.
        mean: An expression of the coordinates and parameters; for several fields, one or a sequence.
        correlation: Between the fields: one number for all pairs, or a nested list.
        nu: The smoothness, from 0.25 to 3. By default 2 - d/2, which is 1 in the plane.
        ratio: Makes the length l √ratio along `angle`, and l / √ratio across it.
        angle: In degrees, anticlockwise from the x axis.
        scales: Pairs (weight, length). Each adds an independent field of that length, with `weight`
            times the standard deviation, on a mesh that suits it.
        barriers: The tags of cells that correlation does not cross.
        in_time: `"steady"`, the default; `"white"`, for a new field at each time; or `"ar1"`, for a
            correlation of exp(-t / timescale) at a lag t. In a model with `evolve`, a white field is white
            noise: its mean over a step has the variance sigma² / dt.
        timescale: That of an `"ar1"` field, in the units of the data's times.
        periodic: The axes along which it is periodic, such as `"x, y"`. It then lives on the PDE's own
            mesh, with no margin, so its variance rises towards any other side.

    Returns:
        The Function, or a tuple of them if `sigma` is a sequence.

    Example:
        >>> class Stretched(physmle.Model):
        ...     def outputs(self, mesh):
        ...         return {"value": physmle.matern_field(mesh, length=0.2, ratio=3, angle=45)}
        >>> physmle.fit(Stretched, survey).free
        ['noise']
    """
    graph = recording(mesh)
    optional = {"nu": nu, "ratio": ratio, "angle": angle, "scales": scales, "barriers": barriers}
    optional |= {"in_time": in_time, "timescale": timescale}
    arguments = _merged_arguments(
        graph, {name: value for name, value in optional.items() if value is not None}
    )
    sigmas: list[Any] = list(sigma) if isinstance(sigma, Sequence) else [sigma]
    count = len(sigmas)
    if not isinstance(correlation, Sequence):
        correlation = [[1.0 if i == j else correlation for j in range(count)] for i in range(count)]
    means = list(mean) if isinstance(mean, Sequence) else [mean] * count
    if len(means) != count or [len(row) for row in correlation] != [count] * count:
        raise InputError(f"matern_field: mean and correlation must match the {count} values of sigma")
    sigma_factor = _exponential_of_option(graph, "log_sigma")
    # A sigma that varies in space goes into its component's profile, and any other into the covariance.
    profiles = [sigma_factor * (deviation if varies(deviation) else 1.0) for deviation in sigmas]
    sigmas = [1.0 if varies(deviation) else deviation for deviation in sigmas]
    covariance = [
        [sigmas[i] * sigmas[j] * correlation[max(i, j)][min(i, j)] for j in range(count)]
        for i in range(count)
    ]
    variables = [
        Variable(graph.domain.linear_space, has_steps=arguments["in_time"] != "steady") for _ in sigmas
    ]
    functions = tuple(fem.Function(variable.space) for variable in variables)
    for function, variable in zip(functions, variables, strict=True):
        graph.symbols.register(function, variable)
    further_scales = arguments.pop("scales")
    has_no_profiles = all(isinstance(profile, float) and profile == 1 for profile in profiles)
    declaration = Declaration(
        covariance,
        [] if has_no_profiles else profiles,
        means,
        length,
        _exponential_of_option(graph, "log_length"),
        periodic=axis_numbers(
            listed(periodic) if isinstance(periodic, str) else periodic, graph.domain.coordinates
        ),
        is_lumped=bool(graph.field_settings.get("lumped_mass")),
        **arguments,
    )
    graph.fields.append(MaternField(graph.symbols, variables, declaration))
    for weight, scale_length in further_scales:
        weighted = [[weight**2 * entry for entry in row] for row in covariance]
        scale_declaration = replace(declaration, covariance=weighted, means=[], length=scale_length)
        graph.fields.append(MaternField(graph.symbols, variables, scale_declaration))
    return functions if isinstance(sigma, Sequence) else functions[0]


def _merged_arguments(graph: Graph, from_plugin: dict[str, Any]) -> dict[str, Any]:
    """Returns the optional arguments of `matern_field`, each from the plugin, the user or its default.

    The keys are nu, ratio, angle, scales, barriers, in_time and timescale. Raises an InputError if the plugin
    and the user both set one.
    """
    settings = graph.field_settings
    domain = graph.domain
    from_user = {"nu": settings["nu"]} if "nu" in settings else {}
    if settings.get("anisotropy"):
        from_user |= {name: settings[name] for name in ("ratio", "angle")}
    numbers = range(2, int(settings.get("scales", 1)) + 1)
    if numbers:
        from_user["scales"] = [
            (settings[f"weight_{number}"], settings[f"length_{number}"]) for number in numbers
        ]
    if settings.get("barriers"):
        from_user["barriers"] = settings["barriers"]
    if "in_time" in settings:
        from_user |= {name: settings[name] for name in ("in_time", "timescale") if name in settings}
    if set_by_both := [name for name in from_user if name in from_plugin]:
        raise InputError(f"this model sets the {set_by_both[0]} of its field itself")
    arguments = from_user | from_plugin
    is_anisotropic = "ratio" in arguments or "angle" in arguments
    if is_anisotropic and domain.is_surface:
        raise unsupported_on_sphere()
    if is_anisotropic and domain.dimension == 1:
        raise InputError("anisotropy needs two or three coordinates")
    arguments["barriers"] = _tags(arguments.get("barriers", ()))
    if arguments.setdefault("in_time", "steady") not in IN_TIME:
        raise unknown("value of in_time", arguments["in_time"], IN_TIME)
    if (arguments["in_time"] == "ar1") != ("timescale" in arguments):
        raise InputError('matern_field: in_time="ar1" needs a timescale, and no other field has one')
    return {
        "nu": 2 - domain.dimension / 2,
        "ratio": 1.0,
        "angle": 0.0,
        "scales": (),
        "timescale": 1.0,
    } | arguments


def _tags(tags: Any) -> list[int | str]:
    """Returns a list of tag numbers and names, from one tag, a sequence, or text such as `"3, wall"`."""
    if isinstance(tags, str):
        tags = tags.split(",")
    words = [str(tag).strip() for tag in (tags if isinstance(tags, Sequence) else [tags])]
    return [int(word) if word.isdecimal() else word for word in words if word]


def _exponential_of_option(graph: Graph, option: str) -> Any:
    """Returns exp of the formula in the option `log_sigma` or `log_length`, or 1.0 if it is not set."""
    text = graph.field_settings.get(option, "").strip()
    if not text:
        return 1.0
    exponent = graph.symbols.formula(text, with_parameters=True)
    if isinstance(exponent, list):
        raise InputError(f"option {option} must be one formula, not a list")
    return ufl.exp(exponent)
