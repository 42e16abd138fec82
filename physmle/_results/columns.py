"""Names the columns of a prediction, and fills them from a predictive distribution."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from physmle._inference.prediction.predictive import Predictive
from physmle._numerics.arrays import Array


def of_output(
    name: str, predictive: Predictive, draws: Array, quantiles: Sequence[float], thresholds: Sequence[float]
) -> dict[str, Array]:
    """Returns the columns of one output. Under a link or a transform, the modelled moments are added.

    Args:
        name: The output's name in the result.
        predictive: Its distribution in the rows of the result.
        draws: Its conditional draws on the data's scale, by row and draw.
        quantiles: The probabilities whose quantiles are wanted.
        thresholds: The values whose probability of being exceeded is wanted.
    """
    mean, variance = predictive.moments()
    columns = {f"{name}_mean": mean, f"{name}_sd": np.sqrt(variance)}
    if predictive.scale:
        model_mean, model_variance = predictive.model_moments()
        columns[f"{predictive.scale}_{name}_mean"] = model_mean
        columns[f"{predictive.scale}_{name}_sd"] = np.sqrt(model_variance)
    for probability in quantiles:
        columns[f"{name}_q{probability:.10g}"] = predictive.quantile(probability)
    for number, draw in enumerate(draws.T, 1):
        columns[f"{name}_draw{number}"] = draw
    for threshold in thresholds:
        columns[f"{name}_above_{threshold:g}"] = predictive.above(threshold)
    return columns


def with_data_unit(name: str, columns: Iterable[str]) -> list[str]:
    """Returns those of an output's columns that are in the unit of its measurements."""
    on_data_scale = [column for column in columns if column.startswith(f"{name}_")]
    return [column for column in on_data_scale if not column.startswith(f"{name}_above")]


def on_all_rows(columns: Mapping[str, Array], is_predicted: Array) -> dict[str, Array]:
    """Returns the columns with NaN in the rows that were not predicted."""
    filled = {name: np.full(len(is_predicted), np.nan) for name in columns}
    for name, column in columns.items():
        filled[name][is_predicted] = column
    return filled
