"""The public class `Likelihood`, a log-likelihood function for outside optimisers and samplers."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from physmle._api.context import public_call
from physmle._api.evaluating import evaluate, evaluate_once
from physmle._api.reading import opened
from physmle._engines.interface import Effort
from physmle._engines.kinds import Form
from physmle._inference.likelihood.iterates import Iterate
from physmle._inference.uncertainty import diagnostics
from physmle._io.writing.files import PathLike
from physmle._messages.errors import InputError, NumericalError, argument, unknown
from physmle._messages.keywords import Names, shares_keywords_with, suggests_keywords
from physmle._messages.notices import Code, Notice, texts
from physmle._model.registry import ModelLike
from physmle._numerics.arrays import Array
from physmle._runtime.team import Communicator, team_of
from physmle._workflow.preparing import prepare
from physmle._workflow.settings import checked_settings

# With a margin of fewer lengths than this, the mesh's boundary raises the variance at the data by percents.
_LEAST_MARGIN = 2


@shares_keywords_with(evaluate)
class Likelihood:
    """The log-likelihood as a function, for your own optimiser or sampler. All its calls are collective.

    The data are read, the meshes built and the forms compiled once. The meshes suit the values in `set`,
    and then stay as they are, so that the function is smooth. A RuntimeWarning says, once for each cause,
    if a call is inaccurate, or if its correlation length is too short or too long for the meshes.

    Args:
        set: The value of each parameter that a call leaves out. By default they come from the data.

    Attributes:
        free: The parameters that `score` refers to, in order.
        values: The value of each parameter that a call leaves out.
        bounds: The lower and upper bound of each free parameter, in the order of `free`.
        warnings: What to know about the reading of the data and the model's domain.

    Example:
        >>> likelihood = physmle.Likelihood("matern", survey, fix={"noise": 0.3})
        >>> likelihood.free
        ['sigma', 'length']
        >>> likelihood(sigma=1.0, length=0.2) > likelihood(sigma=10.0, length=0.2)
        True
        >>> likelihood(sigma=-1.0)
        -inf
    """

    @suggests_keywords
    def __init__(
        self,
        model: ModelLike,
        data: Any,
        *,
        set: Mapping[str, float] | None = None,
        fix: Mapping[str, float] | None = None,
        free: Names = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        options: Mapping[str, Any] | None = None,
        mean: str | None = None,
        transform: str | None = "none",
        reml: bool | None = False,
        family: Names | Mapping[str, str] = "gaussian",
        linearise: str | None = "prior",
        prior: Mapping[str, Any] | None = None,
        mesh: PathLike | None = None,
        field_mesh: PathLike | None = None,
        outline: Any = None,
        cell_size: float | None = None,
        engine: str | None = "auto",
        tol: float | None = 0.01,
        rank: int | None = None,
        fisher: str | None = "probes",
        seed: int | None = 0,
        petsc: str | Mapping[str, Any] | None = None,
        ranks_per_solve: int | None = None,
        solver: str | None = "auto",
        max_memory: float | str | None = None,
        coords: Names = None,
        values: Names = None,
        select: Mapping[str, Any] | None = None,
        time: str | None = None,
        replicate: str | None = None,
        covariates: Names = None,
        factors: Names = None,
        known_noise: Names = None,
        ends: Names = None,
        shapes: str | None = None,
        until: str | None = None,
        measure: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        limits: str | None = None,
        missing: Any = None,
        planar: bool | None = False,
        decimal: str | None = None,
        date_format: str | None = None,
        progress: bool | None = None,
        comm: Communicator = None,
    ) -> None:
        keywords = dict(locals())
        settings = checked_settings(keywords)
        self._team = team_of(comm)
        self._progress = progress
        with public_call(self._team, progress, settings.petsc):
            self._setup = prepare(model, opened(data, keywords), settings)
            self._compile()
        parameters = self._setup.parameters
        self.free: list[str] = parameters.free_names
        self.values: dict[str, float] = dict(parameters.values)
        self.bounds: list[tuple[float, float]] = [parameters.bounds[name] for name in self.free]
        self.warnings: list[str] = texts(self._setup.notices)
        self._warned_of: list[Code] = []

    def __call__(self, /, **values: float) -> float:
        """The log-likelihood, with the regression profiled out, plus the log-density of any priors.

        Args:
            values: Parameters by name. Those that are held may be given too.

        Returns:
            The value. It is -inf outside the bounds, and with a warning where the model cannot be solved.
        """
        iterate = self._evaluate(values, None)
        return -math.inf if iterate is None else iterate.loglik + self._setup.problem.loglik_offset

    def score(self, /, **values: float) -> Array:
        """The gradient of the log-likelihood.

        Args:
            values: Parameters by name.

        Returns:
            The derivatives in the order of `free`. They are NaN where the value is -inf.
        """
        iterate = self._evaluate(values, Effort.SCORE)
        if iterate is None or iterate.derivatives is None:
            return np.full(len(self.free), np.nan)
        return iterate.derivatives.score

    def __repr__(self) -> str:
        problem = self._setup.problem
        name = type(problem.discretised.model).__name__
        return (
            f"<physmle.Likelihood of {name}: n = {len(problem.observations):,}, free {', '.join(self.free)}>"
        )

    def __reduce__(self) -> Any:
        raise TypeError(
            "a Likelihood holds meshes and solvers, and cannot be pickled; make one in each process, "
            "with comm=MPI.COMM_SELF under MPI"
        )

    def _compile(self) -> None:
        """Compiles every UFL form now, by one product with the covariance and with its derivatives."""
        process = self._setup.problem.process
        parameters = self._setup.parameters
        with self._team.together():
            signal = process.at(parameters.values)
            probe = np.ones((len(signal.mean), 1))
            signal.apply(probe)
            list(signal.derivatives(probe, parameters.free_names))
        if self._setup.engine.kind.form is Form.SPARSE:  # the root of the precision has forms of its own
            evaluate_once(self._setup, parameters.values, None)

    def _evaluate(self, overrides: Mapping[str, float], effort: Effort | None) -> Iterate | None:
        """Evaluates the likelihood with `overrides` in place of the default parameter values.

        It returns None where the likelihood is zero: outside the bounds, or where the model cannot be solved.
        An `effort` of None asks for no derivatives.
        """
        values = self._all_values(overrides)
        bounds = self._setup.parameters.bounds
        if not all(
            bounds[name][0] <= value <= bounds[name][1] and math.isfinite(value)
            for name, value in values.items()
        ):
            return None
        method = self._setup.problem.method
        with public_call(self._team, self._progress, method.petsc, method.ranks_per_solve):
            # A length of zero is on its bound, but no field has it.
            if any(field.shortest == 0 for field in self._setup.problem.discretised.field_lengths(values)):
                return None
            try:
                iterate, _ = evaluate_once(self._setup, values, effort)
            except NumericalError as error:
                text = f"the likelihood is taken as zero where the model cannot be evaluated: {error}"
                self._warn([Notice(Code.NOT_CONVERGED, text)])
                return None
            self._warn(
                diagnostics.shortfalls(self._setup.problem, iterate, None) + self._mesh_notices(values)
            )
        return iterate

    def _all_values(self, overrides: Mapping[str, float]) -> dict[str, float]:
        """Returns the values of all parameters, after checking the names and the numbers in `overrides`."""
        values = dict(self.values)
        for name, value in overrides.items():
            if name not in values:
                raise unknown("parameter", name, values)
            try:
                values[name] = float(value)
            except (TypeError, ValueError):
                raise InputError(f"{name} must be a number, not {value!r}") from None
        return values

    def _mesh_notices(self, values: Mapping[str, float]) -> list[Notice]:
        """Returns a warning for each field whose length is under the cell size, or long for the margin."""
        discretised = self._setup.problem.discretised
        facts = discretised.mesh_facts(values)
        notices = []
        for field in discretised.field_lengths(values):
            if field.median < facts["cell_size"]:
                text = f"a length of {field.median:.3g} is under the cell size ({facts['cell_size']:.3g})"
                notices.append(Notice(Code.MESH, f"{text}; give a smaller {argument('cell_size')}"))
            elif not field.is_added and _LEAST_MARGIN * field.median > facts.get("margin", math.inf):
                text = (
                    f"a length of {field.median:.3g} is long beside the mesh's margin ({facts['margin']:.3g})"
                )
                notices.append(Notice(Code.DOMAIN, f"{text}; give a longer one in {argument('set')}"))
        return notices

    def _warn(self, notices: list[Notice]) -> None:
        """Issues the notices as Python warnings, but each kind only once for this object."""
        for notice in notices:
            if notice.code not in self._warned_of:
                self._warned_of.append(notice.code)
                warnings.warn(notice.text, RuntimeWarning, stacklevel=4)
