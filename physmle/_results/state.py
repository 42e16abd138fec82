"""What a fit keeps in order to predict. It is plain data, and holds no solver and no communicator."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from physmle._inference.family_choice import with_family_parameters
from physmle._inference.method import Method
from physmle._mesh.plan import MeshPlan
from physmle._messages.errors import InputError, listing
from physmle._model import registry
from physmle._model.base import Plugin, configuration, declared
from physmle._model.declarations import Option, Parameter
from physmle._model.field_settings import OPTIONS
from physmle._model.references import Reference, reference_to, resolve
from physmle._observations.known_inputs import KnownInput
from physmle._observations.measurements import Measurements
from physmle._results.record import FitRecord


@dataclass(frozen=True, eq=False)
class FitState:
    """All that defines a fit's likelihood, and the values of its parameters.

    Attributes:
        model: The fitted plugin. In a loaded fit it is the model that the user passed to `load`, or None if
            the model is to be found from `reference`.
        reference: The name or file by which a loaded or unpickled fit finds its model. It is None if `model`
            is the fitted plugin itself.
        options: The values of the model's options.
        values: The values of all its parameters.
        measurements: The data.
        outputs: The name of the model's output for each value column of the data.
        method: How the data were fitted.
        meshes: The plan of the meshes; None for a black box.
        inputs: The files that were read, which must not be overwritten.
        path: The file that the fit was loaded from, if any.
        known_inputs: What was read for the model's `Input`s.
        bounds: The lower and upper bound of each free parameter, with None for no bound. A fit that was
            saved before format 4 has none.
        integrates_predictor: The fit applied a family's link to the predictor's integral over a line, an area
            or a period, as those before format 4 did. Its values do not suit the integral of the response.
    """

    model: registry.ModelLike | None
    reference: Reference | None
    options: dict[str, Any]
    values: dict[str, float]
    measurements: Measurements
    outputs: list[str]
    method: Method
    meshes: MeshPlan | None
    inputs: list[Path]
    path: Path | None = None
    known_inputs: dict[str, KnownInput] = field(default_factory=dict)
    bounds: dict[str, Sequence[float | None]] = field(default_factory=dict)
    integrates_predictor: bool = False

    def require_present_likelihood(self) -> None:
        """Raises an InputError if the values were estimated under a model that physmle no longer has."""
        if self.integrates_predictor:
            raise InputError(
                "an earlier physmle made this fit, and integrated the linear predictor over each line, area "
                "or period before it applied the family's link. The response itself is now integrated, and "
                "the saved estimates do not hold for that model; fit it again"
            )

    def model_reference(self) -> Reference:
        """Returns the reference by which a saved fit names its model."""
        if self.reference is not None:
            return self.reference
        assert isinstance(self.model, Plugin)
        return reference_to(self.model)

    def load_model(self) -> Plugin:
        """Returns the plugin with the options of the fit, loading it if need be. It does not communicate."""
        if self.reference is None:
            assert isinstance(self.model, Plugin)
            return self.model
        folder = self.path.parent if self.path else Path()
        model = registry.load(resolve(self.reference, folder) if self.model is None else self.model)
        field_options = {
            name: value
            for name, value in self.options.items()
            if name in OPTIONS and not hasattr(type(model), name)
        }
        model = model._with_attributes(configuration(model, field_options, self.values))
        model = with_family_parameters(model, self.outputs, self.method.families)
        if different := set(declared(model, Parameter)) ^ set(self.values):
            raise InputError(
                f"this is not the model that was fitted: they differ in {listing(sorted(different))}"
            )
        declared_options = declared(model, Option)
        options = {name: self.options[name] for name in declared_options if name in self.options}
        return model._with_attributes(options | {"_inputs": self.known_inputs})

    def portable(self) -> "FitState":
        """Returns a state that another process can unpickle.

        A model that comes from a plugin file, or cannot be pickled, is replaced by a reference to it.
        """
        if self.reference is not None or not isinstance(self.model, Plugin):
            return self
        if registry.is_from_plugin_file(self.model) or not _pickles(self.model):
            return replace(self, model=None, reference=reference_to(self.model))
        return self


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitResult(FitRecord):
    """The numbers of a fit together with its state: all of a `Fit` but its methods."""

    _state: FitState


def _pickles(model: Plugin) -> bool:
    try:
        pickle.dumps(model)
    except Exception:  # pickle raises whatever the object leads it to
        return False
    return True
