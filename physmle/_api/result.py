"""The result of `fit` and `evaluate`, and its file."""

import json
import math
import zlib
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from physmle._api.storage import FORMAT, Restored, Stored
from physmle._api.working import working
from physmle._arrays import Array
from physmle._errors import InputError, NumericalError
from physmle._io.writing import PathLike, write_atomically
from physmle._model.registry import ModelLike
from physmle._parallel import world
from physmle._report import summary

if TYPE_CHECKING:
    from physmle._api.prediction import Prediction


@dataclass(frozen=True)
class Estimate:
    """A parameter or a regression coefficient. What does not apply, or would mislead, is None.

    Attributes:
        value: On its own scale.
        stderr: From the expected information.
        interval: The 95% Wald interval, taken on a scale that keeps it within the bounds.
        fixed: It was held.
        profile_interval: The 95% profile-likelihood interval.
        mesh_shift: How far it would move if the cells were halved, in standard errors.
    """

    value: float
    stderr: float | None
    interval: tuple[float, float] | None
    fixed: bool
    profile_interval: tuple[float, float] | None = None
    mesh_shift: float | None = None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """A model at its estimated or given parameters. `print` gives a summary table.

    Attributes:
        model: Its name.
        engine: The one that was used.
        n: The number of scalar observations.
        converged: The maximum was found, if one was sought, and all tolerances were met.
        loglik: Of the values after `transform`; the restricted one under `reml`.
        loglik_error: Bounds its distance from the discretised model's exact value, in 99 runs of 100.
        parameters: By name.
        coefficients: Of the regression, by name.
        free: The parameters that `score` and `fisher` refer to, in order.
        score: The gradient of `loglik`.
        fisher: The expected information.
        products: How many vectors K was applied to.
        seconds: The wall time.
        warnings: What to know before using the numbers.
        options: The model's options, defaults included.
        aic: Comparable between fits to the same values under the same `transform`.
        steps: Of the optimiser; None for `evaluate`.
        dropped: How many values were missing.
        ranks: Of the HODLR matrix, top level first.
        mesh: Node counts, cell size and margin; and `rational_error` if nu needs that approximation.
        units: Of the data's columns; `distance` where physmle projected them.
        transform: `"none"`, `"log"` or `"sqrt"`.
        reml: Whether the likelihood is the restricted one.
        nonlinearity: The RMS gap between nonlinear and linearised draws, in noise standard
            deviations; None for a linear model.
        engine_reason: Why that engine was used.
        loo: The leave-one-out `rmse`, `crps` and 95% `coverage`, if they were asked for.
        profiles: The `values` and `logliks` of each profile that was asked for.
    """

    model: str
    engine: str
    n: int
    converged: bool
    loglik: float
    loglik_error: float
    parameters: dict[str, Estimate]
    coefficients: dict[str, Estimate]
    free: list[str]
    score: Array | None
    fisher: Array | None
    products: int = 0
    seconds: float = 0.0
    warnings: list[str]
    options: dict[str, Any]
    aic: float
    steps: int | None
    dropped: int
    ranks: list[int]
    mesh: dict[str, float]
    units: dict[str, str]
    transform: str
    reml: bool
    nonlinearity: float | None
    engine_reason: str = ""
    loo: dict[str, float] | None = None
    profiles: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    _stored: Stored

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str:
        return summary.html(self)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as JSON's types. A number that is not finite becomes None."""
        return _plain(
            {"format": FORMAT, **{each.name: getattr(self, each.name) for each in fields(self)[:-1]}}
        )

    def save(self, path: PathLike) -> None:
        """Writes `to_dict` as JSON, with the data and meshes that `predict` needs. Collective."""

        def write(scratch: Path) -> None:
            head, state = json.dumps(self.to_dict(), indent=1), json.dumps(self._stored.encoded())
            scratch.write_text(f'{head[:-2]},\n "state": {state}\n}}\n')

        write_atomically(path, write, [] if isinstance(self._stored, Restored) else self._stored.inputs)

    def predict(self, points: Any = None, **keywords: Any) -> "Prediction":
        """See `physmle.predict`."""
        from physmle._api.predicting import predict

        return predict(self, points, **keywords)

    def residuals(self) -> pd.DataFrame:
        """Leave-one-out residuals, without refitting: one row for each scalar observation. Collective.

        The columns are `row`, the coordinates, `output`, `observed`, `residual`, its standard
        deviation `sd`, and `standardised`. They are on the scale and in the axes of the model.
        """
        problem = self._stored.problem()
        with working(problem.method.petsc, problem.method.ranks_per_solve):
            try:
                residual, deviation = self._stored.evaluation(problem).leave_one_out()
            except NumericalError:
                if problem.method.engine != "sparse":
                    raise
                residual, deviation = self._stored.evaluation(problem.by("hodlr")).leave_one_out()
        data, (rows, columns) = problem.measurements, problem.cells
        place = {
            "row": data.rows[rows],
            **dict(zip(data.schema.coords, data.coordinates[rows].T, strict=True)),
        }
        found = {"output": np.array(data.schema.values)[columns], "observed": problem.observations.values}
        return pd.DataFrame(
            {**place, **found, "residual": residual, "sd": deviation, "standardised": residual / deviation}
        )

    def plot(self, kind: str = "map") -> Any:
        """A matplotlib Figure: `"data"`, `"map"`, `"residuals"`, `"profiles"` or `"ranks"`. Collective."""
        from physmle._report import plots

        return plots.of_fit(self, kind)

    def report(self, path: PathLike) -> None:
        """Writes the summary and all plots as one self-contained HTML page. Collective."""
        from physmle._report import page

        content = page.render(self)
        write_atomically(
            path, lambda scratch: scratch.write_text(content, encoding="utf-8"), self._stored.inputs
        )


def load(path: PathLike, *, model: ModelLike | None = None) -> Fit:
    """Opens a saved fit. It runs no code from the file. Collective.

    Args:
        path: From `Fit.save` or `--out`.
        model: The fitted model, for `predict`, where it is neither installed nor a plugin file that
            you have fitted on this account and left unchanged.
    """
    with world().together():
        try:
            content = json.loads(Path(path).read_bytes())
            if content["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {content['format']}; this physmle reads up to {FORMAT}, so upgrade it"
                )
            known = {each.name: content[each.name] for each in fields(Fit)[:-1] if each.name in content}
            for key in ("parameters", "coefficients"):
                known[key] = {
                    name: Estimate(**{k: _frozen(v) for k, v in each.items()})
                    for name, each in known[key].items()
                }
            known |= {
                key: np.array(known[key], dtype=float)
                for key in ("score", "fisher")
                if known[key] is not None
            }
            fit = Fit(**known, _stored=Restored(content["state"], Path(path).resolve(), model))
            summary.text(fit)  # fails here, and not later, if an edit has left a value of the wrong type
            return fit
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, zlib.error) as error:
            raise InputError(
                f"{path} is not a whole physmle fit, as --out writes one ({type(error).__name__}: {error})"
            ) from None


def _frozen(item: Any) -> Any:
    return tuple(item) if isinstance(item, list) else item


def _plain(item: Any) -> Any:
    if isinstance(item, Estimate):
        item = asdict(item)
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(each) for each in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
