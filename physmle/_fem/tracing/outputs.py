"""Checks what a model's `outputs` has returned, and splits it into scalars."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from physmle._fem.symbolic.long_sums import with_short_sums
from physmle._fem.symbolic.symbols import Symbols
from physmle._messages.errors import InputError

# An expression has a value at each point, and a form has one value for the whole mesh.
Output: TypeAlias = Expr | ufl.Form


def scalar_outputs(returned: object, symbols: Symbols) -> dict[str, Output]:
    """Returns the outputs by name, with vectors and tensors split into their components.

    A vector `name` becomes `name_x`, `name_y`, `name_z`; a longer one `name_0`, `name_1`, ...
    """
    if not isinstance(returned, Mapping) or not returned:
        raise InputError("outputs() must return a dictionary from names to UFL expressions")
    outputs: dict[str, Output] = {}
    for name, output in returned.items():
        if not isinstance(output, Expr | fem.Function | ufl.Form):
            raise InputError(f"output {name!r} is a {type(output).__name__}, not a UFL expression or form")
        output = with_short_sums(output)
        _require_no_arguments(name, output)
        if isinstance(output, ufl.Form):
            _require_integrable(name, output, symbols)
        if isinstance(output, ufl.Form) or not output.ufl_shape:
            outputs[name] = output
            continue
        letters = "xyz" if max(output.ufl_shape) <= 3 else range(max(output.ufl_shape))
        for index in np.ndindex(output.ufl_shape):
            outputs[f"{name}_{''.join(str(letters[axis]) for axis in index)}"] = output[index]
    return outputs


def _require_no_arguments(name: str, output: Output) -> None:
    numbers = {argument.number() for argument in extract_arguments(output)}
    if numbers:
        kind = "test function" if 0 in numbers else "trial function"
        raise InputError(
            f"output {name!r} still has a {kind}, so it is not a number. Leave that out, or put a Function "
            "in its place, such as the unknown that physmle.solve returns"
        )


def _require_integrable(name: str, form: ufl.Form, symbols: Symbols) -> None:
    if form.empty():
        raise InputError(f"output {name!r} is a form whose integrand is zero")
    if any(domain != symbols.domain.mesh.ufl_domain() for domain in form.ufl_domains()):
        raise InputError(f"output {name!r} is an integral over another mesh than the one given to outputs()")
    if any(symbols.views[function].offset for function in symbols.inputs(form)):
        raise InputError(
            f"output {name!r} is a form, in which physmle.difference cannot be used; use ufl.grad"
        )
