"""Builds the observation model of some data, for a plugin and a fitting method."""

from physmle._inference.family_choice import output_families
from physmle._inference.method import Method
from physmle._messages.errors import InputError, argument
from physmle._model.base import Plugin, noise_parameter
from physmle._model.vectors import vectors_among
from physmle._observations.measurements import Measurements
from physmle._observations.model import ObservationModel, observation_model
from physmle._observations.responses import require_suitable_columns


def observations_of(
    model: Plugin, measurements: Measurements, outputs: list[str], method: Method
) -> ObservationModel:
    """Returns the observation model, with the noises and the vectors that the plugin declares.

    It has `responses` if the likelihood needs a Laplace approximation: for a family, for censoring, or for
    linearising at the mode.
    """
    vectors = [(x_name, y_name) for x_name, y_name in measurements.schema.vectors]
    if measurements.schema.rotates_data_to_plane:  # a fit of an earlier format does not list them
        declared = [model.observed] if isinstance(model.observed, str) else model.observed
        vectors = vectors_among(model, list(dict.fromkeys([*declared, *outputs])))
    families = output_families(model, outputs, method.families)
    require_suitable_columns(measurements, families)
    if method.transform != "none" and not all(output_family.family.has_noise for output_family in families):
        raise InputError(f"a {argument('family')} with a link takes no {argument('transform')}")
    observations = observation_model(
        measurements,
        outputs,
        noise_parameters=[noise_parameter(model, output) for output in outputs],
        vectors=vectors,
        mean=method.mean,
        transform=method.transform,
    )
    is_gaussian = not method.families and measurements.censoring is None and method.linearise == "prior"
    if not is_gaussian and method.is_surrogate:
        raise InputError(f"a Laplace approximation takes no fixed {argument('rank')}, and no spiked engine")
    return observations if is_gaussian else observations.with_responses(families)
