"""The result of `fit` and `evaluate`."""

import json
import zlib
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from physmle._api.context import public_call
from physmle._api.reading import opened
from physmle._io.writing.files import PathLike, write_atomically
from physmle._messages.errors import InputError, unknown
from physmle._messages.keywords import Names, suggests_keywords
from physmle._model.registry import ModelLike
from physmle._results import saved_format, summary
from physmle._results.prediction import Prediction
from physmle._results.state import FitResult
from physmle._runtime.team import Communicator, Team, team_of, this_rank
from physmle._workflow.prediction import mapping
from physmle._workflow.prediction.options import checked_options
from physmle._workflow.residuals import residual_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTS = ("data", "map", "residuals", "profiles", "ranks")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(FitResult):
    """A model at its estimated or given parameters. `print` gives a summary table.

    Its methods are collective over the ranks that made it, unless they are given `comm`. It can be
    pickled, and a copy that was unpickled works alone.

    Attributes:
        model: Its name.
        engine: The one that was used.
        n: The number of scalar observations.
        converged: The maximum was found, if one was sought, and all tolerances were met.
        loglik: Of the values after `transform`; the restricted one under `reml`.
        loglik_error: Bounds its distance from the discretised model's exact value, in 99 runs of 100. For a
            Laplace approximation, it bounds the distance from that approximation's.
        parameters: By name.
        coefficients: Of the regression, by name.
        free: The parameters that `score` and `fisher` refer to, in order.
        score: The gradient of `loglik`.
        fisher: The expected information; for a Laplace approximation, the observed one.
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
        reading: A few lines that say what was read, and how it was understood.
        mesh_note: What was done about the mesh's error.
        solving: How the model's equations were solved, unless that was by a factor on each rank.
        cv: The cross-validation's `rmse`, `crps` and 95% `coverage`, with its `folds` and what they are `by`.
        families: That of each value column; none if all are Gaussian.
        linearise: Where a nonlinear model is linearised: `"prior"` or `"mode"`.
        laplace: If `loglik` is a Laplace approximation, its check by importance sampling: the `correction`
            that would be added, and the `effective_draws` among the `draws`.
        log_prior: The logarithm of the priors' density, if there are any. It is no part of `loglik`, `score`
            or `fisher`, but the estimates and their intervals allow for it.
        practical_ranges: √(8 nu) times each parameter that is a field's length. The correlation is about 0.14
            at that distance, which is the range of INLA and sdmTMB.

    Example:
        >>> fit = physmle.fit("matern", survey)
        >>> fit.converged, fit.n, fit.free
        (True, 60, ['sigma', 'length', 'noise'])
    """

    _team: Team = field(default_factory=this_rank)

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str:
        return summary.html(self)

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if name != "_team"}
        return attributes | {"_state": self._state.portable()}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _team=this_rank())

    def __copy__(self) -> "Fit":
        return replace(self)

    def to_dict(self) -> dict[str, Any]:
        """The attributes in JSON's types.

        Returns:
            A dictionary that also has the key `format`. A number that is not finite becomes None.
        """
        return saved_format.record_document(self)

    def save(self, path: PathLike, *, comm: Communicator = None) -> None:
        """Writes `to_dict` as JSON, with the data and meshes that `predict` needs.

        An XDMF mesh of over 100,000 nodes goes into `NAME-mesh-....h5` beside it, and must stay there.

        Args:
            path: The file, for `physmle.load`.
            comm: The ranks that make this call, of which the first writes.
        """

        def write(scratch: Path) -> None:
            head = json.dumps(self.to_dict(), indent=1).removesuffix("\n}")
            state = json.dumps(saved_format.state_document(self._state, Path(path)))
            scratch.write_text(f'{head},\n "state": {state}\n}}\n')

        inputs = [name for name in self._state.inputs if name != self._state.path]
        write_atomically(path, write, inputs, team_of(comm, self._team))

    @suggests_keywords
    def predict(
        self,
        points: Any = None,
        *,
        grid: int | Sequence[int] | None = None,
        on_mesh: bool = False,
        outputs: Names = None,
        at: Mapping[str, Any] | None = None,
        with_noise: bool = False,
        within_cells: bool | None = None,
        one_step_ahead: bool = False,
        total: str | float | None = None,
        by: Names = None,
        parameter_uncertainty: bool | None = None,
        quantiles: float | Sequence[float] = (),
        above: float | Sequence[float] = (),
        draws: int = 0,
        samples: int | None = None,
        seed: int = 0,
        model: ModelLike | None = None,
        engine: str | None = None,
        tol: float | None = None,
        ranks_per_solve: int | None = None,
        solver: str | None = None,
        max_memory: float | str | None = None,
        coords: Names = None,
        select: Mapping[str, Any] | None = None,
        ends: Names = None,
        shapes: str | None = None,
        until: str | None = None,
        measure: str | None = None,
        missing: Any = None,
        decimal: str | None = None,
        date_format: str | None = None,
        progress: bool | None = None,
        comm: Communicator = None,
    ) -> Prediction:
        """The mean and standard deviation of outputs, given the data. It is `physmle.predict` of this fit.

        Args:
            points: Anything that `read` takes, with the fit's coordinates and covariates.

        Returns:
            The prediction.
        """
        keywords = dict(locals())
        options = checked_options(keywords)
        fit = self
        if model is not None and self._state.model is None:
            fit = replace(self, _state=replace(self._state, model=model))
        with self._call(comm, progress):
            return mapping.predict(fit, None if points is None else opened(points, keywords), options)

    def residuals(self, *, comm: Communicator = None) -> pd.DataFrame:
        """Leave-one-out residuals, without refitting. They are on the scale of the transformed values.

        A vector on a map has eastward and northward residuals. In a fit that was saved in a format before 4,
        they lie along the axes of the model's plane.

        Args:
            comm: The ranks that make this call.

        Returns:
            One row for each scalar observation. The columns are `row`, the coordinates, `output`,
            `observed`, `residual`, its standard deviation `sd`, and `standardised`. Under a Laplace
            approximation they are on the scale of the measurements, and the last is a quantile residual.
            If any value is censored, `censored` is -1 where the truth lies below `observed`, 1 where it lies
            above, and otherwise 0. Only `standardised` allows for that.
        """
        with self._call(comm):
            return residual_table(self)

    def plot(self, kind: str = "map", *, comm: Communicator = None) -> "Figure":
        """Draws the fit.

        Args:
            kind: `"data"`, `"map"`, `"residuals"`, `"profiles"` or `"ranks"`.
            comm: The ranks that make this call.

        Returns:
            A matplotlib Figure.
        """
        from physmle._results import fit_plots
        from physmle._workflow.prediction import plotting  # matplotlib is slow to import

        if kind in ("data", "map"):
            with self._call(comm):
                return plotting.data_figure(self) if kind == "data" else plotting.map_figure(self)
        if kind == "residuals":
            return fit_plots.residuals(self._state.measurements, self.residuals(comm=comm))
        if kind == "profiles":
            return fit_plots.profiles(self)
        if kind == "ranks":
            return fit_plots.ranks(self)
        raise unknown("plot", kind, _PLOTS)

    def report(self, path: PathLike, *, comm: Communicator = None) -> None:
        """Writes the summary and all plots as one self-contained HTML page.

        Args:
            path: The file.
            comm: The ranks that make this call, of which the first writes.
        """
        from physmle._results import report

        page = report.render(self, self._state.measurements.source, lambda kind: self.plot(kind, comm=comm))
        team = team_of(comm, self._team)
        write_atomically(
            path, lambda scratch: scratch.write_text(page, encoding="utf-8"), self._state.inputs, team
        )

    def _call(self, comm: Communicator, progress: bool | None = None) -> AbstractContextManager[None]:
        """Returns the context of a public call on the ranks of `comm`, or else on those of the fit."""
        return public_call(team_of(comm, self._team), progress, self._state.method.petsc)


def read_fit(path: PathLike, model: ModelLike | None, team: Team) -> Fit:
    """Opens a saved fit on this rank."""
    try:
        record, state = saved_format.parse_fit(json.loads(Path(path).read_bytes()), Path(path))
        fit = Fit(**record, _state=replace(state, model=model), _team=team)
        summary.text(fit)  # fails here, and not later, if an edit has left a value of the wrong type
        return fit
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, zlib.error) as error:
        raise InputError(f"{path} is not a whole physmle fit ({type(error).__name__}: {error})") from None
