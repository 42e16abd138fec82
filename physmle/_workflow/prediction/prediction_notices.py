"""The warnings of a prediction. Each function returns a list of them, which is empty if all is well."""

from collections.abc import Mapping

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.prediction.data_scale import outputs_with_family
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.queries import Answer
from physmle._inference.prediction.solved_draws import DrawCounts
from physmle._inference.prediction.targets import Targets
from physmle._inference.priors import log_prior
from physmle._inference.problem import Problem
from physmle._inference.uncertainty.diagnostics import unresolved_periods
from physmle._messages.errors import argument, listing
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._results.record import FitRecord
from physmle._runtime.team import current_team

# Standard deviations that are too small by this factor get a warning. A 95% interval then covers 88%.
NOTABLE_SD_RATIO = 1.25
_NOTABLE_SHARE = 0.3
# A standard deviation of so many times half the central 68% interval comes from a few extreme draws.
_HEAVY_TAIL = 5
# The tails are looked at in results of up to so many rows, such as totals and forms.
_MOST_ROWS_FOR_TAILS = 1000


def changed_model(fit: FitRecord, posterior: Posterior) -> list[Notice]:
    """Warns if the model no longer gives the log-likelihood that was saved. Collective."""
    problem = posterior.problem
    objective, error = posterior.loglik()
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


def total_over_grid(is_grid: bool) -> list[Notice]:
    """Warns that a sum over a grid is not quite an integral."""
    text = (
        "the grid has points on its edges, so its sum times a cell's area covers half a cell beyond them. "
        f"For a region, give the centres of its cells, or its polygon with {argument('measure', 'integral')}"
    )
    return [Notice(Code.PREDICTION, text)] if is_grid else []


def inaccuracies(answers: Mapping[str, Answer], columns: Mapping[str, Array]) -> list[Notice]:
    """Warns of simulated results, of draws that are not finite, and of a rough factor. Collective.

    `answers` and `columns` are those of the result, by their names in it.
    """
    notices = []
    if from_draws := {name: answer for name, answer in answers.items() if answer.is_from_draws}:
        count = min(answer.samples for answer in from_draws.values())
        text = (
            f"{listing(from_draws)}: as a nonlinear function, its mean comes from conditional draws, with a "
            f"standard error of {1 / np.sqrt(count):.1%} of its standard deviation"
        )
        notices.append(Notice(Code.APPROXIMATION, text))
    notices += _heavy_tails(from_draws)
    notices += unsound_draws(next(iter(answers.values())).solved)
    notices += next(iter(answers.values())).notices
    for name, answer in answers.items():
        if answer.vague_share > _NOTABLE_SHARE:
            text = (
                f"{answer.vague_share:.0%} of a total of {name} comes from places where the data leave its "
                "logarithm uncertain by over 1.5. There the mean rests on the lognormal tail, and may change "
                "much with the mesh or with covariates; report the quantiles too"
            )
            notices.append(Notice(Code.PREDICTION, text))
    roughest = max(answers.values(), key=lambda answer: answer.sd_error)
    if roughest.sd_error:
        text = (
            f"standard deviations come from {roughest.samples:,} simulations; their relative standard error "
            f"is {roughest.sd_error:.1%}"
        )
        notices.append(Notice(Code.APPROXIMATION, text))
    if not current_team().all([np.isfinite(columns[f"{name}_mean"]).all() for name in answers]):
        text = "an output is not finite in some conditional draws, and gets no prediction at those points"
        notices.append(Notice(Code.PREDICTION, text))
    error = max(answer.loglik_error for answer in answers.values())
    if error > 1:
        text = f"the covariance could be factored only roughly (log-likelihood error {error:.2g})"
        notices.append(Notice(Code.INACCURATE, f"{text}, so the map may be inaccurate"))
    return notices


def _heavy_tails(answers: Mapping[str, Answer]) -> list[Notice]:
    """Warns of outputs whose moments rest on a few extreme draws, so that their stated error is too small."""
    names = []
    for name, answer in answers.items():
        if len(answer.draws) <= _MOST_ROWS_FOR_TAILS:
            predictive = answer.predictive
            half_widths = (predictive.quantile(0.84) - predictive.quantile(0.16)) / 2
            is_heavy = (np.sqrt(predictive.moments()[1]) > _HEAVY_TAIL * half_widths) & (half_widths > 0)
            names += [name] if is_heavy.any() else []
    text = (
        f"{listing(names)}: a few extreme draws decide the mean and the standard deviation, so those mean "
        f"little; report {argument('quantiles', '0.025,0.5,0.975')}"
    )
    return [Notice(Code.APPROXIMATION, text)] if names else []


def unsound_draws(counts: DrawCounts) -> list[Notice]:
    """Warns of draws for which a nonlinear model could not be solved, or not fitted to the data."""
    texts = []
    if counts.failed:
        texts.append(
            f"the model could not be solved for {counts.failed:,} of {counts.attempted:,} conditional draws "
            "of its fields. Other draws replace them, so the results hold only for fields at which it can "
            "be solved"
        )
    if counts.misfits:
        texts.append(
            f"{counts.misfits:,} of {counts.attempted - counts.failed:,} conditional draws obey the model "
            "but miss the data by more than their noise allows. They are kept, so the results may be too "
            "uncertain; is the noise too small for this model and mesh?"
        )
    return [Notice(Code.PREDICTION, text) for text in texts]


def omitted_variance(answers: Mapping[str, Answer]) -> list[Notice]:
    """Warns if the fields' variance between the mesh's nodes was left out, and would matter.

    It is left out by default on a mesh that the user gave. `answers` are by their names in the result.
    """
    names = [name for name, answer in answers.items() if answer.omitted_variance]
    reported = np.array([answers[name].predictive.model_moments()[1].mean() for name in names])
    omitted = np.array([answers[name].omitted_variance for name in names])
    sd_ratios = np.sqrt(1 + np.divide(omitted, reported, out=np.zeros(len(names)), where=reported > 0))
    is_notable = sd_ratios > NOTABLE_SD_RATIO
    if not is_notable.any():
        return []
    text = (
        f"the standard deviations of {listing(np.array(names)[is_notable])} are those of the field on the "
        "given mesh, which is linear within each cell. Those of a Matérn field are about "
        f"{sd_ratios[is_notable].max():.2g} times as large at these points; {argument('within_cells', True)} "
        "gives them"
    )
    return [Notice(Code.MESH, text)]
