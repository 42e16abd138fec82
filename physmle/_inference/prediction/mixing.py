"""Integrates predictions over the parameters, as a mixture of the posteriors at a few values of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.prediction.empirical import MixturePredictive
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.queries import Answer, answers
from physmle._inference.prediction.targets import Query
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream


def mixed_answers(
    posterior_at: Callable[[Values], Posterior], values: Sequence[Values], weights: Array, query: Query
) -> list[Answer]:
    """Returns the answer for each of a query's outputs, from one posterior after another. Collective.

    Args:
        posterior_at: Makes the posterior at some values of the parameters.
        values: The values to mix over.
        weights: Their posterior probabilities, which sum to one. Simulations are shared out in proportion.
        query: What is asked.
    """
    generator = np.random.default_rng([query.sampling.seed, Stream.MIXTURE])
    seeds = generator.integers(2**31, size=len(values)).tolist()
    component_of_draw = generator.choice(len(values), size=query.draws, p=weights)
    by_component = []
    for number in with_bar(range(len(values)), "values of the parameters"):
        sampling = replace(query.sampling, seed=seeds[number], share=float(weights[number]))
        draws = int(np.count_nonzero(component_of_draw == number))
        by_component.append(
            answers(posterior_at(values[number]), replace(query, sampling=sampling, draws=draws))
        )
    return [_mixed(of_output, weights, component_of_draw) for of_output in zip(*by_component, strict=True)]


def _mixed(components: Sequence[Answer], weights: Array, component_of_draw: Array) -> Answer:
    draws = np.empty((len(components[0].draws), len(component_of_draw)))
    for number, component in enumerate(components):
        draws[:, component_of_draw == number] = component.draws
    return Answer(
        MixturePredictive([component.predictive for component in components], weights),
        draws,
        samples=sum(component.samples for component in components),
        sd_error=float(np.linalg.norm(weights * [component.sd_error for component in components])),
        loglik_error=max(component.loglik_error for component in components),
        omitted_variance=float(weights @ [component.omitted_variance for component in components]),
        is_from_draws=any(component.is_from_draws for component in components),
    )
