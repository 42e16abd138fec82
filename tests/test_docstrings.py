"""Every public name explains all its arguments and its result, and its example runs as printed."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem

import physmle
from physmle._messages.keywords import documented_arguments
from support import kernel_data


def public_functions():
    for name in physmle.__all__:
        item = getattr(physmle, name)
        if inspect.isfunction(item):
            yield pytest.param(item, id=name)
        for key, member in vars(item).items() if inspect.isclass(item) else []:
            if inspect.isfunction(member) and (key == "__call__" or not key.startswith("_")):
                yield pytest.param(member, id=f"{name}.{key}")


def faults(function):
    """What a docstring lacks, or has too much of."""
    docstring = inspect.getdoc(function) or ""
    signature = inspect.signature(function)
    arguments = [name for name in signature.parameters if name != "self"]
    found = sorted(set(arguments) ^ set(documented_arguments(docstring)))
    found += [name for name in arguments if signature.parameters[name].annotation is inspect.Parameter.empty]
    returns = signature.return_annotation is not None and not inspect.isclass(function)
    return found + ["Returns"] * (returns != ("\nReturns:\n" in docstring))


@pytest.mark.parametrize("function", [*public_functions(), physmle.Likelihood, physmle.HODLR])
def test_all_arguments_and_the_result_are_explained(function):
    assert faults(function) == []


def test_a_poor_docstring_is_found_out():
    def poor(given: int, forgotten: int, untyped) -> int:
        """Adds.

        Args:
            given: A number.
            untyped: Another.
            gone: It is no argument.
        """

    assert faults(poor) == ["forgotten", "gone", "untyped", "Returns"]


@pytest.mark.parametrize(
    "kind", [physmle.Fit, physmle.Estimate, physmle.Parameter, physmle.Option, physmle.Scales]
)
def test_all_attributes_are_explained(kind):
    section = inspect.getdoc(kind).partition("Attributes:\n")[2].partition("\n\n")[0]
    attributes = [name for name in kind.__dataclass_fields__ if not name.startswith("_")]
    assert re.findall(r"^ {4}(\w+):", section, re.MULTILINE) == attributes


@pytest.mark.slow
@pytest.mark.parametrize("name", physmle.__all__)
def test_the_example_runs(name):
    points, values = kernel_data(60)
    names = {
        "physmle": physmle,
        "np": np,
        "ufl": ufl,
        "fem": fem,
        "dot": ufl.dot,
        "grad": ufl.grad,
        "dx": ufl.dx,
    }
    names["survey"] = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values})
    names["is_sound"] = lambda model: all(test.passed for test in physmle.check(model, cell_size=0.25))
    docstring = inspect.getdoc(getattr(physmle, name))
    example = doctest.DocTestParser().get_doctest(docstring, names | {"__name__": "example"}, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed
