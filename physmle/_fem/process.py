"""A model in UFL that is tied to some sites."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from physmle._covariance.operator import ShiftedSignal, Values
from physmle._covariance.state_space import StateSpaceSignal
from physmle._fem.linearised import state_space
from physmle._fem.linearised.forward_model import ForwardModel
from physmle._fem.linearised.linearisation import Linearisation
from physmle._fem.linearised.mean_state import MeanState, spin_up_steps
from physmle._fem.linearised.shifted import ShiftedLinearisation
from physmle._fem.linearised.state_forms import StateForm, state_form
from physmle._fem.tracing.graph import Graph
from physmle._numerics.arrays import Array
from physmle._observations.sites import Sites
from physmle._runtime.team import current_team


class FiniteElementProcess:
    """A finite-element model at some sites, which gives its linearisation at any parameter values.

    It implements `Process`, `StateSpaceProcess` and `ShiftableProcess`. All its derivatives are exact. The
    arguments are those of `ForwardModel`.
    """

    def __init__(
        self, graph: Graph, sites: Sites, unlinearised: Collection[str] = (), local_site_count: int = 0
    ) -> None:
        self._graph = graph
        self._sites = sites
        self._may_have_state = not (local_site_count or set(unlinearised) & set(sites.outputs))
        self._forward_model = partial(ForwardModel, graph, sites, unlinearised, local_site_count)
        self._forward = self._forward_model()
        self._spun_up = {0: self._forward}
        self.is_iterative = graph.symbols.solving.is_iterative or graph.has_chosen_solvers
        self.is_linear = self._forward.is_linear
        self.ambiguous_rows: Sequence[int] = self._forward.ambiguous_rows
        self.differenced: set[str] = set()

    @property
    def state_size(self) -> int:
        return self._state_form.size

    def at(self, values: Values) -> Linearisation:
        """Returns the model linearised about its fields' means, at these parameter values."""
        return Linearisation(self._spun_up_for(values), values)

    def shifted(self, values: Values, shifts: Array | None) -> ShiftedLinearisation:
        """Returns the model linearised about its fields' means plus `shifts`, where None is zero."""
        return ShiftedLinearisation(self._spun_up_for(values), values, shifts)

    def shifted_as(self, other: ShiftedSignal, loads: Array, values: Values) -> ShiftedLinearisation:
        """Returns the model linearised at the shifts K_z `loads`, where the loads belong to `other`."""
        assert isinstance(other, ShiftedLinearisation)
        unshifted = self.shifted(values, None)
        return self.shifted(values, unshifted.field_covariance(unshifted.loads_from(other, loads)))

    def _spun_up_for(self, values: Values) -> ForwardModel:
        """Returns the forward model that begins early enough to be stationary at these parameter values.

        Only the model without a spin-up and the latest one with a spin-up are kept.
        """
        steps = spin_up_steps(self._graph, values, self._forward.timeline)
        if steps not in self._spun_up:
            self._spun_up = {0: self._forward, steps: self._forward_model(spin_up=steps)}
        return self._spun_up[steps]

    def state_space(self, values: Values, names: Sequence[str]) -> StateSpaceSignal:
        """Returns the signal in state-space form, with its derivatives for the named parameters.

        Collective.
        """
        with current_team().together():
            steps = spin_up_steps(self._graph, values, self._forward.timeline)
            mean_state = MeanState(self._forward, values, with_inputs=False)
            at_places = self._at_places if self._state_form.is_at_places else None
        if at_places:
            return state_space.at_places(mean_state, *at_places, values, names)
        return state_space.on_mesh(mean_state, steps, names)

    @cached_property
    def _state_form(self) -> StateForm:
        if not self._may_have_state:
            return StateForm()
        return state_form(self._graph, self._graph.domain.source, self._sites)

    @cached_property
    def _at_places(self) -> tuple[ForwardModel, Array]:
        """The forward model at the sites' distinct places and the first time, and each site's place index."""
        places, index = self._sites.places()
        times = np.full(len(places), self._forward.timeline.times[0])
        return ForwardModel(self._graph, replace(places, times=times)), index
