"""A model that is ready to be evaluated: all that the statistics know of its discretisation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from physmle._arrays import Array, SparseMatrix
from physmle._covariance.black_box import BlackBoxProcess
from physmle._covariance.operator import Process, Values
from physmle._mesh.mesh import Mesh, MeshSource
from physmle._mesh.plan import MeshPlan
from physmle._mesh.resolution import FieldLengths
from physmle._model.base import BlackBox, Plugin
from physmle._notices import Notice
from physmle._observations.sites import Sites


@dataclass(frozen=True, kw_only=True)
class ModelSize:
    """The sizes of a model's linear systems. The defaults are those of a black box.

    Attributes:
        components: Correlated fields that are observed directly; 0 behind a PDE.
        unknowns_per_product: Unknowns solved for in one product with K.
        factored_unknowns: Unknowns in the model's own factors.
        latent_unknowns: The fields' unknowns in the sparse engine's system; 0 if it does not apply.
        terms: How many of those each component has at a node of the finest mesh.
        reach: How many rows of nodes its precision spans.
        states: Unknowns of the PDEs, over all time steps.
        steps: How many time steps there are.
        mesh_dimension: The dimension of the meshes.
        has_factor_per_step: A PDE's matrix changes in time.
        field_steps: How many time steps a field has, at most.
        kalman_state_size: The size of the Kalman engine's state; 0 if it does not apply.
        has_state_at_places: That state is the outputs at the places, and does not grow with the mesh.
        updates: How many stops its filter makes that are not settled.
        can_be_distributed: Ranks can share the meshes.
    """

    components: int = 0
    unknowns_per_product: int = 0
    factored_unknowns: int = 0
    latent_unknowns: int = 0
    terms: float = 1
    reach: float = 2
    states: int = 0
    steps: int = 1
    mesh_dimension: int = 2
    has_factor_per_step: bool = False
    field_steps: int = 1
    kalman_state_size: int = 0
    has_state_at_places: bool = False
    updates: int = 0
    can_be_distributed: bool = True


@dataclass(frozen=True)
class Solving:
    """How a model's equations are solved. The default is the fastest way, and the others save memory.

    Attributes:
        ranks_per_solve: How many ranks share each mesh.
        is_iterative: By multigrid, and not by factors.
        is_checkpointed: Of a trajectory only the states are stored, and not the linearised steps.
    """

    ranks_per_solve: int = 1
    is_iterative: bool = False
    is_checkpointed: bool = False

    @property
    def description(self) -> str:
        """How it differs from the default."""
        parts = []
        if self.ranks_per_solve > 1:
            parts.append(f"each mesh is distributed over {self.ranks_per_solve} ranks")
        if self.is_iterative:
            parts.append("iterative, by a Krylov method with algebraic multigrid")
        if self.is_checkpointed:
            parts.append("the trajectory is checkpointed, and each sweep linearises its steps again")
        return "; ".join(parts)


DEFAULT_SOLVING = Solving()


class MissingVariance(Protocol):
    """What the meshes leave out of the kriging variances of some targets. Collective."""

    def __call__(self, sites: Sites, weights: SparseMatrix, variances: Array, lags: Array) -> Array:
        """One variance for each target.

        Args:
            sites: Where the targets read the outputs.
            weights: Each target as a combination of the sites, whose errors are taken as independent.
            variances: The kriging variances on the mesh.
            lags: From each target to the nearest measurement of the same quantity; NaN if there is none.
        """


class DiscretisedModel(Protocol):
    """A plugin whose options are settled, on the meshes of a plan. A black box has no plan."""

    @property
    def model(self) -> Plugin: ...

    @property
    def plan(self) -> MeshPlan | None: ...

    @property
    def solving(self) -> Solving: ...

    @property
    def mesh(self) -> MeshSource | None:
        """The mesh on which the outputs live."""

    @property
    def output_names(self) -> list[str]:
        """The outputs that can be predicted, hidden ones included."""

    @property
    def nonlinear_outputs(self) -> list[str]:
        """Those that are nonlinear functions of the fields and states."""

    @property
    def uses_time(self) -> bool: ...

    def is_linear_in(self, outputs: Collection[str]) -> bool:
        """Whether its PDEs and these outputs are linear in the fields."""

    def with_meshes(self, plan: MeshPlan) -> "DiscretisedModel": ...

    def with_solving(self, solving: Solving) -> "DiscretisedModel": ...

    def own_mesh(self) -> Mesh | None:
        """This rank's part of `mesh`. Collective."""

    def process(self, sites: Sites, unlinearised: Collection[str] = (), own_sites: int = 0) -> Process:
        """Ties the model to sites. Collective.

        Args:
            sites: All ranks have the same, but for the last `own_sites`, which lie in `own_mesh`.
            unlinearised: The outputs that get no mean and no covariance.
            own_sites: How many those are.
        """

    def missing_variance(self, values: Values, outputs: Collection[str]) -> MissingVariance | None:
        """None if these outputs read no field directly, and so miss nothing that can be stated."""

    def covers(self, points: Array) -> Array:
        """At which of some points every output has a value."""

    def times_after(self, steps: Array) -> Array:
        """The times that lie some numbers of the model's own steps after its start."""

    def steps_between(self, start: float, end: float) -> Array | None:
        """The times of the model's own steps within a period; None if it has none."""

    def timescales(self, values: Values) -> list[float]:
        """Of the fields that change in time, with 0 for a white one."""

    def field_lengths(self, values: Values) -> list[FieldLengths]: ...

    def mesh_facts(self, values: Values) -> dict[str, float]:
        """What a result reports as its `mesh`."""

    def convergence_order(self, values: Values) -> float:
        """The power of the cell size with which the error of the covariance falls."""

    def size(self, sites: Sites, values: Values, free: Sequence[str]) -> ModelSize: ...


class MeshChooser(Protocol):
    """Gives the meshes that suit a model's parameter values."""

    @property
    def notices(self) -> list[Notice]: ...

    def plan(self, values: Values, at_least: MeshPlan | None = None) -> MeshPlan:
        """With `at_least`, the plan is no coarser or narrower than that one."""


@dataclass(frozen=True)
class BlackBoxModel:
    """A `DiscretisedModel` that has no mesh, and is defined everywhere and at all times."""

    model: BlackBox
    plan = None
    solving = DEFAULT_SOLVING
    mesh = None
    uses_time = True

    @property
    def output_names(self) -> list[str]:
        return []

    @property
    def nonlinear_outputs(self) -> list[str]:
        return []

    def is_linear_in(self, outputs: Collection[str]) -> bool:
        return True

    def with_meshes(self, plan: MeshPlan) -> "BlackBoxModel":
        return self

    def with_solving(self, solving: Solving) -> "BlackBoxModel":
        return self

    def own_mesh(self) -> None:
        return None

    def process(self, sites: Sites, unlinearised: Collection[str] = (), own_sites: int = 0) -> Process:
        return BlackBoxProcess(self.model, sites)

    def missing_variance(self, values: Values, outputs: Collection[str]) -> None:
        return None

    def covers(self, points: Array) -> Array:
        return np.ones(len(points), bool)

    def times_after(self, steps: Array) -> Array:
        return steps

    def steps_between(self, start: float, end: float) -> None:
        return None

    def timescales(self, values: Values) -> list[float]:
        return []

    def field_lengths(self, values: Values) -> list[FieldLengths]:
        return []

    def mesh_facts(self, values: Values) -> dict[str, float]:
        return {}

    def convergence_order(self, values: Values) -> float:
        return np.inf

    def size(self, sites: Sites, values: Values, free: Sequence[str]) -> ModelSize:
        return ModelSize()
