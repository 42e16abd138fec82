"""Integrates predictions over the parameters, as a mixture of the posteriors at a few values of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.predictive import Predictive
from physmle._inference.prediction.queries import Answer, answers
from physmle._inference.prediction.solved_draws import DrawCounts
from physmle._inference.prediction.targets import Query
from physmle._messages.errors import NumericalError
from physmle._messages.notices import Code, Notice
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream


@dataclass(frozen=True)
class MixturePredictive(Predictive):
    """A mixture of distributions of the same values.

    Attributes:
        components: The distributions.
        weights: Their probabilities, which sum to one.
        draw_counts: The number of draws behind each one's means; infinite if those are exact.
    """

    components: Sequence[Predictive]
    weights: Array
    draw_counts: Array

    @property
    def scale(self) -> str | None:
        return self.components[0].scale

    def moments(self) -> tuple[Array, Array]:
        return self._mixed(lambda component: component.moments())

    def model_moments(self) -> tuple[Array, Array]:
        return self._mixed(lambda component: component.model_moments())

    def above(self, thresholds: Array | float) -> Array:
        probabilities = np.zeros(())
        for weight, component in zip(self.weights, self.components, strict=True):
            probabilities = probabilities + weight * component.above(thresholds)
        return np.minimum(probabilities, 1)

    def _mixed(self, moments_of: Callable[[Predictive], tuple[Array, Array]]) -> tuple[Array, Array]:
        """Combines the components' means and variances by the law of total variance.

        Means that come from draws also scatter by their sampling error, whose expected part is taken out.
        """
        origin = None
        shift = np.zeros(())
        second_moment = np.zeros(())
        for weight, count, component in zip(self.weights, self.draw_counts, self.components, strict=True):
            mean, variance = moments_of(component)
            origin = mean if origin is None else origin  # sums about one mean lose no digits
            shift = shift + weight * (mean - origin)
            own_share = 1 - (1 - weight) / count
            second_moment = second_moment + weight * (own_share * variance + (mean - origin) ** 2)
        assert origin is not None
        return origin + shift, np.maximum(second_moment - shift**2, 0)


def mixed_answers(
    posterior_at: Callable[[Values], Posterior], values: Sequence[Values], weights: Array, query: Query
) -> tuple[list[Answer], list[Notice]]:
    """Returns the answer for each of a query's outputs, from one posterior after another. Collective.

    A value at which the model cannot be solved is left out, with a warning.

    Args:
        posterior_at: Makes the posterior at some values of the parameters.
        values: The values to mix over. The first is the most probable.
        weights: Their posterior probabilities, which sum to one. Simulations are shared out in proportion.
        query: What is asked.

    Raises:
        NumericalError: If the model cannot be solved at the first value.
    """
    generator = np.random.default_rng([query.sampling.seed, Stream.MIXTURE])
    seeds = generator.integers(2**31, size=len(values)).tolist()
    component_of_draw = generator.choice(len(values), size=query.draws, p=weights)
    by_component: dict[int, list[Answer]] = {}
    failures = []
    # The first value comes last, so that it can make the draws of any that have failed.
    for number in with_bar(range(len(values))[::-1], "values of the parameters"):
        sampling = replace(query.sampling, seed=seeds[number], share=float(weights[number]))
        is_own_draw = component_of_draw == number
        share_of_query = replace(query, sampling=sampling, draws=int(is_own_draw.sum()))
        try:
            by_component[number] = answers(posterior_at(values[number]), share_of_query)
        except NumericalError as error:
            if number == 0:
                raise
            failures.append(str(error))
            component_of_draw[is_own_draw] = 0

    solved = list(by_component)
    columns = [component_of_draw == number for number in solved]
    kept = weights[solved].sum()
    mixed = [
        _mixed(of_output, weights[solved] / kept, columns)
        for of_output in zip(*by_component.values(), strict=True)
    ]
    if not failures:
        return mixed, []
    text = (
        f"nothing could be predicted at {len(failures)} of the {len(values)} values of the parameters, with "
        f"{1 - kept:.0%} of the weight ({failures[0]}); the result leaves those out, and may understate the "
        "uncertainty"
    )
    return mixed, [Notice(Code.APPROXIMATION, text)]


def _mixed(components: Sequence[Answer], weights: Array, columns: Sequence[Array]) -> Answer:
    """Mixes the answers for one output. `columns` has a mask of the draws that each has made."""
    draws = np.empty((len(components[0].draws), len(columns[0])))
    for component, is_own_draw in zip(components, columns, strict=True):
        draws[:, is_own_draw] = component.draws
    counts = np.array([component.samples if component.is_from_draws else np.inf for component in components])
    return Answer(
        MixturePredictive([component.predictive for component in components], weights, counts),
        draws,
        samples=sum(component.samples for component in components),
        sd_error=float(np.linalg.norm(weights * [component.sd_error for component in components])),
        loglik_error=max(component.loglik_error for component in components),
        omitted_variance=float(weights @ [component.omitted_variance for component in components]),
        is_from_draws=any(component.is_from_draws for component in components),
        vague_share=float(weights @ [component.vague_share for component in components]),
        solved=sum((component.solved for component in components), DrawCounts()),
        notices=max((component.notices for component in components), key=len),
    )
