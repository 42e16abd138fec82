"""What is to be predicted, and the moments that the posterior gives for it."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from physmle._inference.problem import Problem, quadrature_for
from physmle._model.vectors import vectors_among
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements
from physmle._observations.operator import (
    ObservationOperator,
    every_output_at_every_row,
    observation_operator,
)


@dataclass(frozen=True, eq=False)
class Targets:
    """Some outputs of a model at some places. As a flat list, they are in order by place and then by output.

    Attributes:
        places: The points, lines, areas or periods, read as the fitted data were.
        outputs: The names of the model's outputs.
        with_noise: The caller will add the measurement noise, in order to predict new measurements.
        local_nodes: If each rank has other places, namely the nodes of its part of a distributed mesh:
            those nodes, in the model's plane. The ranks must then be one solver group.
    """

    places: Measurements
    outputs: Sequence[str]
    with_noise: bool = False
    local_nodes: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places.rows), len(self.outputs)

    def at_rows(self, rows: Array) -> "Targets":
        """Returns the same outputs at some of the places."""
        nodes = None if self.local_nodes is None else self.local_nodes[rows]
        return replace(self, places=self.places.subset(rows), local_nodes=nodes)

    def operator(self, problem: Problem) -> ObservationOperator:
        """Builds the map from the model's outputs and the fitted regression to the targets."""
        discretised = problem.discretised
        return observation_operator(
            self.places,
            *every_output_at_every_row(self.places, self.outputs),
            vectors=vectors_among(discretised.model, discretised.output_names),
            resolution=partial(quadrature_for, discretised),
            regression=problem.observations.regression,
            points=self.local_nodes,
        )

    def replicates(self, data: Measurements) -> Array:
        """Returns the number of each place's replicate.

        A replicate that the data lack gets a larger number than theirs. That number depends on its label
        alone, so that its draws are the same whatever else is predicted.
        """
        numbers = data.replicates_of(self.places, may_be_new=True)
        labels, index = self.places.replicate_numbers()
        new_numbers = np.array([len(data.rows) + zlib.crc32(label.encode()) for label in labels])
        return np.where(numbers < 0, new_numbers[index], numbers)


@dataclass(frozen=True)
class Sampling:
    """How variances are simulated, where they are not exact.

    Attributes:
        samples: The number of simulations. By default they are used only where exact variances cost more.
        seed: Their seed.
    """

    samples: int | None = None
    seed: int = 0


@dataclass(frozen=True)
class Moments:
    """The posterior means and variances of targets, on the model's scale and by place and output.

    Attributes:
        mean: The kriging predictions.
        variance: Their variances, without measurement noise.
        samples: The number of simulations that gave the variances; 0 if they are exact.
        loglik_error: The error of the log-likelihood, which shows how well the covariance was factored.
        omitted_variance: The fields' variance within cells, if it was found but is left out of `variance`.
    """

    mean: Array
    variance: Array
    samples: int = 0
    loglik_error: float = 0.0
    omitted_variance: Array | None = None

    @property
    def sd_error(self) -> float:
        """The relative standard error of the standard deviations."""
        return float(1 / np.sqrt(2 * self.samples)) if self.samples else 0.0


def sampled_outputs(problem: Problem) -> list[str]:
    """Returns the hidden outputs that are nonlinear, whose moments come from conditional draws.

    A measured output stays linearised, as it is in the likelihood.
    """
    measured = problem.observations.outputs
    return [name for name in problem.discretised.nonlinear_outputs if name not in measured]
