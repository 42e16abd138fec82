"""The warnings of a prediction."""

from collections.abc import Mapping, Sequence

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.prediction.data_scale import outputs_with_family
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.predictive import Predictive
from physmle._inference.prediction.targets import Moments, Targets, sampled_outputs
from physmle._inference.priors import log_prior
from physmle._inference.problem import Problem
from physmle._inference.uncertainty.diagnostics import unresolved_periods
from physmle._messages.errors import argument, listing
from physmle._messages.notices import Code, Notice
from physmle._results.record import FitRecord
from physmle._runtime.team import current_team

# A warning says so if standard deviations are left too small by this factor. A 95% interval then covers 88%.
_NOTABLE_GROWTH = 1.25


def changed_model(fit: FitRecord, posterior: Posterior) -> list[Notice]:
    """Warns if the model no longer gives the log-likelihood that was saved. Collective."""
    problem = posterior.problem
    objective, error = posterior.with_evaluation(lambda evaluation: (evaluation.loglik, evaluation.error))
    loglik = objective + problem.loglik_offset - log_prior(problem.method.priors, posterior.values)
    if abs(loglik - fit.loglik) <= 0.01 + 1e-9 * abs(loglik) + 2 * (error + fit.loglik_error):
        return []
    text = (
        f"the model has changed since it was fitted: its log-likelihood is now {loglik:.6g}, and was "
        f"{fit.loglik:.6g}. Does it read a file that differs? Fit it again"
    )
    return [Notice(Code.PREDICTION, text)]


def caveats(problem: Problem, values: Values, targets: Targets, outputs: Mapping[str, str]) -> list[Notice]:
    """Warns of results that are not quite what their names suggest.

    `outputs` has the model's output for each name in the result.
    """
    observations = problem.observations
    schema = observations.measurements.schema
    texts = []
    if schema.was_along_grid and set(outputs) & set(schema.values):
        texts.append(
            f"{listing(schema.values)} are predicted as eastward and northward, not along the file's grid"
        )
    hidden = [name for name, output in outputs.items() if output not in observations.outputs]
    if hidden and (terms := observations.regression.names):
        texts.append(
            f"the fitted regression ({listing(terms)}) is added to {listing(schema.values)} alone, and is no "
            f"part of {listing(hidden)}"
        )
    if sampled := [name for name in hidden if outputs[name] in sampled_outputs(problem)]:
        texts.append(f"{listing(sampled)}: as a nonlinear function, its mean comes from conditional draws")
    if targets.local_nodes is not None:
        texts.append("the mesh is distributed, so each rank has the rows of its own part alone")
    if problem.method.transform != "none" and outputs_with_family(problem) & set(outputs.values()):
        texts.append("under a transform, a student noise is taken as normal in predictions")
    is_new = observations.measurements.replicates_of(targets.places, may_be_new=True) < 0
    if is_new.any():
        assert targets.places.replicates is not None
        labels = listing(dict.fromkeys(targets.places.replicates[is_new]))
        fitted_labels = listing(observations.measurements.replicate_numbers()[0])
        texts.append(
            f"the fitted data have no {schema.replicate} {labels} (they have {fitted_labels}), so they "
            "inform only its regression, and its fields keep their prior"
        )
    notices = [Notice(Code.PREDICTION, text) for text in texts]
    return notices + unresolved_periods(problem.discretised, targets.places, values)


def inaccuracies(moments: Moments) -> list[Notice]:
    """Warns of sampled variances, of draws that are not finite, and of a rough factor. Collective."""
    notices = []
    if moments.samples:
        text = f"standard deviations come from {moments.samples:,} simulations; their relative standard error"
        notices.append(Notice(Code.APPROXIMATION, f"{text} is {moments.sd_error:.1%}"))
    if not current_team().all(np.isfinite(moments.mean)):
        text = "an output is not finite in some conditional draws, and gets no prediction at those points"
        notices.append(Notice(Code.PREDICTION, text))
    if moments.loglik_error > 1:
        text = (
            f"the covariance could be factored only roughly (log-likelihood error {moments.loglik_error:.2g})"
        )
        notices.append(Notice(Code.INACCURATE, f"{text}, so the map may be inaccurate"))
    return notices


def omitted_variance(
    names: Sequence[str], predictives: Sequence[Predictive], moments: Moments
) -> list[Notice]:
    """Warns if the variance within cells, which is left out on a given mesh, would matter."""
    if moments.omitted_variance is None:
        return []
    stated = np.array([predictive.model_moments()[1].mean() for predictive in predictives])
    omitted = moments.omitted_variance.mean(axis=0)
    growths = np.sqrt(1 + np.divide(omitted, stated, out=np.zeros(len(names)), where=stated > 0))
    is_notable = growths > _NOTABLE_GROWTH
    if not is_notable.any():
        return []
    text = (
        f"the standard deviations of {listing(np.array(names)[is_notable])} are those of the field on the "
        "given mesh, which is linear within each cell. Those of a Matérn field are about "
        f"{growths[is_notable].max():.2g} times as large at these points; {argument('within_cells', True)} "
        "gives them"
    )
    return [Notice(Code.MESH, text)]
