"""What is to be predicted, and the moments that the posterior gives for it."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from physmle._inference.problem import Problem, quadrature_for
from physmle._model.vectors import vectors_among
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.measurements import Measurements
from physmle._observations.operator import (
    ObservationOperator,
    every_output_at_every_row,
    observation_operator,
)

_FEWEST_SAMPLES = 8


@dataclass(frozen=True, eq=False)
class Targets:
    """Some outputs of a model at some places. As a flat list, they are in order by place and then by output.

    Attributes:
        places: The points, lines, areas or periods, read as the fitted data were.
        outputs: The names of the model's outputs.
        with_noise: The caller will add the measurement noise, in order to predict new measurements.
        local_nodes: If each rank has other places, namely the nodes of its part of a distributed mesh:
            those nodes, in the model's plane. The ranks must then be one solver group.
        start_times: If the places are the points of a quadrature: when the period of each one's row starts.
    """

    places: Measurements
    outputs: Sequence[str]
    with_noise: bool = False
    local_nodes: Array | None = None
    start_times: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places.rows), len(self.outputs)

    def at_rows(self, rows: Array) -> "Targets":
        """Returns the same outputs at some of the places."""
        nodes = None if self.local_nodes is None else self.local_nodes[rows]
        start_times = None if self.start_times is None else self.start_times[rows]
        return replace(self, places=self.places.subset(rows), local_nodes=nodes, start_times=start_times)

    def of_outputs(self, indices: Sequence[int]) -> "Targets":
        """Returns some of the outputs, at the same places."""
        return replace(self, outputs=[self.outputs[index] for index in indices])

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
        share: The part of them to make, for a posterior that is one component of a mixture.
    """

    samples: int | None = None
    seed: int = 0
    share: float = 1.0

    def count(self, default: int) -> int:
        """Returns this posterior's share of the user's number of simulations, or else of `default`."""
        samples = self.samples or default
        return min(samples, max(math.ceil(self.share * samples), _FEWEST_SAMPLES))


@dataclass(frozen=True)
class Query:
    """What a user asks of a posterior.

    Attributes:
        targets: The outputs and the places.
        sampling: How to simulate what is not exact.
        within_cells: As for `Posterior.moments`.
        draws: How many conditional draws to return.
        total: The weight of each place in each row of the result; None for a row at each place.
        needs_distribution: Quantiles or probabilities are wanted, and not only moments.
    """

    targets: Targets
    sampling: Sampling = Sampling()
    within_cells: bool | None = None
    draws: int = 0
    total: SparseMatrix | None = None
    needs_distribution: bool = False


@dataclass(frozen=True)
class Moments:
    """The posterior means and variances of targets, on the model's scale and by place and output.

    Attributes:
        mean: The kriging predictions.
        variance: Their variances, without measurement noise.
        samples: The number of simulations that gave the variances; 0 if they are exact.
        loglik_error: The error of the log-likelihood, which shows how well the covariance was factored.
        within_cells: The fields' variance between the nodes of their mesh, if it was found.
        counts_within_cells: Whether `within_cells` has been added to `variance`.
        third_cumulant: The third cumulants; None if the posterior is normal.
    """

    mean: Array
    variance: Array
    samples: int = 0
    loglik_error: float = 0.0
    within_cells: Array | None = None
    counts_within_cells: bool = False
    third_cumulant: Array | None = None

    def select(self, index: Any) -> "Moments":
        """Returns the moments of some targets, for an index into the arrays by place and output."""
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: array[index] for name, array in arrays.items()})

    @property
    def added_within_cells(self) -> Array:
        """The part of `variance` that the fields have between the nodes of their mesh."""
        is_added = self.counts_within_cells and self.within_cells is not None
        return np.asarray(self.within_cells) if is_added else np.zeros(self.mean.shape)


def sampled_outputs(problem: Problem) -> list[str]:
    """Returns the outputs that are nonlinear in the fields, and whose moments come from conditional draws.

    An output that is measured at points stays linearised, as it is in the likelihood.
    """
    discretised = problem.discretised
    measured = set(problem.observations.outputs) - set(discretised.forms)
    return [name for name in discretised.nonlinear_outputs if name not in measured]


def needs_solved_draws(problem: Problem, outputs: Sequence[str]) -> bool:
    """Whether draws of the linearised model would miss the data, or break a PDE behind these outputs."""
    discretised = problem.discretised
    has_nonlinear_data = bool(set(problem.observations.outputs) & set(discretised.nonlinear_outputs))
    return has_nonlinear_data or not discretised.has_linear_states(outputs)
