"""Lists the public interface of the installed physmle: its names, signatures, attributes and flags.

With a release's own Python, `python tests/releases/interface.py > FILE` stores that release's listing.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import runpy
import sys
from unittest import mock

import numpy as np

import physmle

# Their constructors take private objects, so only physmle can call them.
MADE_BY_PHYSMLE = ("Data", "Fit", "Prediction")


class Exponential(physmle.BlackBox):
    sigma = physmle.Parameter(1.0, lower=0)

    def covariance(self, points, block):
        return self.sigma**2 * np.exp(-4 * np.linalg.norm(points[:, None] - points, axis=2)) @ block


def run_command(*arguments):
    """Runs `python -m physmle` in this process, and returns its exit status and what it printed."""
    output = io.StringIO()
    with mock.patch.object(sys, "argv", ["physmle", *arguments]), contextlib.redirect_stdout(output):
        try:
            runpy.run_module("physmle", run_name="__main__")
        except SystemExit as end:
            return end.code, output.getvalue()
    return 0, output.getvalue()


def flags():
    """Returns the flags that `--help` shows for each command. The key "" is for `physmle` itself."""
    commands = re.findall(r"^ {4}(\w+) ", run_command("--help")[1], re.MULTILINE)
    by_command = {}
    for command in ["", *commands]:
        text = run_command(*command.split(), "--help")[1]
        entries = re.findall(r"^  (-\S+(?: \S+)*)", text, re.MULTILINE)
        by_command[command] = sorted(re.findall(r"(?<!\S)--[a-z][a-z-]*", " ".join(entries)))
    return by_command


def results():
    """Returns one object of each class that physmle hands to its users, by the class's name in eea58a3."""
    points = np.random.default_rng(0).uniform(0, 1, (20, 2))
    data = (points, np.sin(4 * points[:, 0]) + 0.2 * np.cos(50 * points[:, 1]))
    steps = []
    small = physmle.fit(Exponential, data, mean="none", callback=steps.append)
    large = physmle.fit(Exponential, data, mean="constant")
    return {
        "Check": physmle.check(Exponential)[0],
        "Comparison": physmle.compare(small, large),
        "Data": physmle.read(data),
        "Estimate": large.parameters["sigma"],
        "Fit": large,
        "HODLR": physmle.HODLR(np.eye(20), points),
        "Inspection": physmle.inspect(data),
        "Likelihood": physmle.Likelihood(Exponential, data),
        "ModelInfo": physmle.models()[0],
        "Prediction": large.predict(points),
        "Step": steps[0],
    }


def parameters_of(function):
    """Returns each parameter as "name KIND", or as "name KIND default"."""
    described = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = "" if parameter.default is parameter.empty else f" {parameter.default!r}"
        if name != "self":
            described.append(f"{name} {parameter.kind.name}{default}")
    return described


def members_of(thing):
    """Returns the public attributes and methods that physmle itself gives to a class or an object."""
    kind = thing if inspect.isclass(thing) else type(thing)
    names = set() if thing is kind else set(getattr(thing, "__dict__", ()))
    for base in kind.__mro__:
        if base.__module__.startswith("physmle"):
            names |= set(vars(base))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def listing():
    public = {name: getattr(physmle, name) for name in sorted(physmle.__all__)}
    classes = {name: thing for name, thing in public.items() if inspect.isclass(thing)}
    signatures = {
        name: parameters_of(thing)
        for name, thing in public.items()
        if callable(thing)
        and name not in MADE_BY_PHYSMLE
        and not (name in classes and issubclass(thing, Exception))
    }
    members = {}
    for owner, thing in sorted((classes | results()).items()):
        members[owner] = members_of(thing)
        for name in members[owner]:
            if inspect.isfunction(getattr(thing, name, None)) or inspect.ismethod(getattr(thing, name, None)):
                signatures[f"{owner}.{name}"] = parameters_of(getattr(thing, name))
    return {"names": list(public), "signatures": signatures, "members": members, "flags": flags()}


if __name__ == "__main__":
    print(json.dumps(listing(), indent=1))
