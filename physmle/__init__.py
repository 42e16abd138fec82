"""Maximum likelihood for Gaussian processes whose covariance comes from physics.

The names in `__all__` are the public API. Every module is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from physmle import _runtime

if _TYPE_CHECKING:
    from physmle._api.checking import check
    from physmle._api.comparing import compare
    from physmle._api.fitting import evaluate, fit
    from physmle._api.hodlr import HODLR
    from physmle._api.predicting import predict
    from physmle._api.prediction import Prediction
    from physmle._api.result import Estimate, Fit, load
    from physmle._api.simulating import simulate
    from physmle._errors import InputError, NumericalError, PhysmleError
    from physmle._fem.field_vocabulary import matern_field
    from physmle._fem.vocabulary import boundary, difference, dirichlet, evolve, formula, region, solve, time
    from physmle._io.data import Data, read
    from physmle._model.base import BlackBox, Model
    from physmle._model.declarations import Option, Parameter, Scales
    from physmle._model.registry import models

__version__ = "0.1.0"
__all__ = [
    "HODLR", "BlackBox", "Data", "Estimate", "Fit", "InputError", "Model", "NumericalError", "Option",
    "Parameter", "PhysmleError", "Prediction", "Scales", "boundary", "check", "compare", "difference",
    "dirichlet", "evaluate", "evolve", "fit", "formula", "load", "matern_field", "models", "predict", "read",
    "region", "simulate", "solve", "time",
]  # fmt: skip

# Names are imported on first use, so that `--help` is quick and FEniCSx stays optional.
_HOMES = {
    "_api.checking": "check",
    "_api.comparing": "compare",
    "_api.fitting": "evaluate fit",
    "_api.hodlr": "HODLR",
    "_api.predicting": "predict",
    "_api.prediction": "Prediction",
    "_api.result": "Estimate Fit load",
    "_api.simulating": "simulate",
    "_errors": "InputError NumericalError PhysmleError",
    "_fem.field_vocabulary": "matern_field",
    "_fem.vocabulary": "boundary difference dirichlet evolve formula region solve time",
    "_io.data": "Data read",
    "_model.base": "BlackBox Model",
    "_model.declarations": "Option Parameter Scales",
    "_model.registry": "models",
}


def __getattr__(name: str) -> _Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(_import_module(f"physmle.{module}"), name)
    raise AttributeError(f"module 'physmle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_runtime.prepare_wheel()
