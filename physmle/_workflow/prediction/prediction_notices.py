"""The warnings of a prediction. Each function returns a list of them, which is empty if all is well."""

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

# Standard deviations that are too small by this factor get a warning. A 95% interval then covers 88%.
_NOTABLE_SD_RATIO = 1.25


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
    is_new_replicate = observations.measurements.replicates_of(targets.places, may_be_new=True) < 0
    if is_new_replicate.any():
        assert targets.places.replicates is not None
        labels = listing(dict.fromkeys(targets.places.replicates[is_new_replicate]))
        fitted_labels = listing(observations.measurements.replicate_numbers()[0])
        texts.append(
            f"the fitted data have no {schema.replicate} {labels} (they have {fitted_labels}), so they "
            "inform only its regression, and its fields keep their prior"
        )
    notices = [Notice(Code.PREDICTION, text) for text in texts]
    return notices + unresolved_periods(problem.discretised, targets.places, values)


def inaccuracies(moments: Moments) -> list[Notice]:
    """Warns of simulated variances, non-finite draws, and an inaccurate factorisation. Collective."""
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
    """Warns if the fields' variance between the mesh's nodes was left out, and would matter.

    It is left out by default on a mesh that the user gave. `names` and `predictives` hold the name and the
    predictive distribution of each predicted output.
    """
    if moments.omitted_variance is None:
        return []
    reported = np.array([predictive.model_moments()[1].mean() for predictive in predictives])
    omitted = moments.omitted_variance.mean(axis=0)
    sd_ratios = np.sqrt(1 + np.divide(omitted, reported, out=np.zeros(len(names)), where=reported > 0))
    is_notable = sd_ratios > _NOTABLE_SD_RATIO
    if not is_notable.any():
        return []
    text = (
        f"the standard deviations of {listing(np.array(names)[is_notable])} are those of the field on the "
        "given mesh, which is linear within each cell. Those of a Matérn field are about "
        f"{sd_ratios[is_notable].max():.2g} times as large at these points; {argument('within_cells', True)} "
        "gives them"
    )
    return [Notice(Code.MESH, text)]
