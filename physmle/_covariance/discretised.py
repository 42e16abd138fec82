"""A model that is ready to be evaluated: all that the statistics know of its discretisation."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from physmle._covariance.operator import Process, Values
from physmle._mesh.mesh import Mesh
from physmle._mesh.plan import MeshPlan
from physmle._mesh.points import extent_of
from physmle._mesh.resolution import FieldLengths
from physmle._messages.notices import Notice
from physmle._model.base import Plugin
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.sites import Sites

_ONLY_PRODUCTS = "it needs a model in UFL, and a black box gives only products with its covariance"
# For a model without a mesh, a line across the whole of the data is cut into so many pieces.
_PIECES_ACROSS = 60


@dataclass(frozen=True, kw_only=True)
class ModelSize:
    """The sizes of a model's linear systems. The defaults are those of a black box.

    Attributes:
        components: The number of field components that are observed directly; 0 if the model has a PDE.
        unknowns_per_product: Unknowns solved for in one product with K.
        factored_unknowns: Unknowns in the model's own factors.
        latent_unknowns: The fields' unknowns in the sparse engine's system.
        terms: How many latent unknowns each component has at a node of the finest mesh.
        reach: How many rows of neighbouring nodes a field's precision matrix couples.
        states: Unknowns of the PDEs, over all time steps.
        steps: How many time steps there are.
        mesh_dimension: The dimension of the meshes.
        has_factor_per_step: A PDE's matrix changes in time.
        field_steps: How many time steps a field has, at most.
        kalman_state_size: The size of the Kalman engine's state.
        has_state_at_places: The Kalman state is the outputs at the sites' distinct places, so it does not
            grow with the mesh.
        updates: About how many updates the Kalman filter computes, and cannot reuse from an earlier step.
        why_not_sparse: Why the covariance has no sparse form; None if it has one.
        why_not_state_space: Why it has no state-space form; None if it has one.
        why_not_distributed: Why ranks cannot share the meshes; None if they can.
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
    why_not_sparse: str | None = _ONLY_PRODUCTS
    why_not_state_space: str | None = _ONLY_PRODUCTS
    why_not_distributed: str | None = None


@dataclass(frozen=True)
class Solving:
    """How a model's equations are solved. The default is the fastest way, and the others save memory.

    Attributes:
        ranks_per_solve: How many ranks share each mesh.
        is_iterative: Solves use a Krylov method with multigrid, in place of a direct factorisation.
        is_checkpointed: Only the states of a trajectory are stored, and not its linearised steps.
    """

    ranks_per_solve: int = 1
    is_iterative: bool = False
    is_checkpointed: bool = False

    @property
    def description(self) -> str:
        """A phrase for the user on how this differs from the default; empty for the default."""
        parts = []
        if self.ranks_per_solve > 1:
            parts.append(f"each mesh is distributed over {self.ranks_per_solve} ranks")
        if self.is_iterative:
            parts.append("iterative, by a Krylov method with algebraic multigrid")
        if self.is_checkpointed:
            parts.append("the trajectory is checkpointed, and each sweep linearises its steps again")
        return "; ".join(parts)


DEFAULT_SOLVING = Solving()


class DiscretisedModel(ABC):
    """A plugin whose options are settled, and which is ready to be tied to sites.

    Only `process` must be written. The other methods describe a linear model that has no mesh and is defined
    everywhere and at all times. A finite-element model overrides them, so callers need not ask which it is.

    Attributes:
        model: The plugin.
        plan: The plan of its meshes; None if it has none.
        solving: How its equations are solved.
    """

    model: Plugin
    plan: MeshPlan | None = None
    solving: Solving = DEFAULT_SOLVING

    @abstractmethod
    def process(self, sites: Sites, unlinearised: Collection[str] = (), local_site_count: int = 0) -> Process:
        """Ties the model to sites. Collective.

        Args:
            sites: The sites. They are the same on all ranks, except for the last `local_site_count`.
            unlinearised: The outputs that get no mean and no covariance.
            local_site_count: How many of the last sites belong to this rank alone, and lie in `local_mesh`.
        """

    def size(self, sites: Sites, values: Values, free: Sequence[str]) -> ModelSize:
        """Returns the sizes of the linear systems behind the covariance at these sites."""
        return ModelSize()

    # The outputs.

    @property
    def output_names(self) -> list[str]:
        """The outputs that the plugin names, hidden ones included."""
        return []

    @property
    def forms(self) -> list[str]:
        """The outputs that are integrals over the mesh. They have no place, and ignore a site's point."""
        return []

    @property
    def nonlinear_outputs(self) -> list[str]:
        """The outputs that are nonlinear functions of the random fields, by themselves or through a PDE."""
        return []

    def has_linear_states(self, outputs: Collection[str]) -> bool:
        """Whether all states of PDEs that these outputs read are linear in the random fields."""
        return True

    def is_linear_in(self, outputs: Collection[str]) -> bool:
        """Whether the PDEs and these outputs are linear in the fields."""
        return True

    def depends_on_time(self, outputs: Collection[str]) -> bool:
        """Whether any of these outputs may change in time."""
        return self.uses_time

    def columns_behind(self, outputs: Collection[str]) -> list[int]:
        """Returns the positions, among the model's `Column`s, of those on which these outputs depend."""
        return []

    @property
    def has_cheap_draws(self) -> bool:
        """Whether a draw costs about as much as a product with the covariance."""
        return False

    def field_lengths(self, values: Values) -> list[FieldLengths]:
        """Returns the correlation lengths of each Matérn field."""
        return []

    @property
    def parameters_in_conditions(self) -> set[str]:
        """The parameters that decide a condition. A derivative misses any jump that they move."""
        return set()

    # Time.

    @property
    def uses_time(self) -> bool:
        """Whether the outputs may depend on the time."""
        return True

    def times_after(self, steps: Array) -> Array | None:
        """Returns the times that lie some numbers of steps after the start; None if the model needs none."""
        return None

    def steps_between(self, start: float, end: float) -> Array | None:
        """Returns the times of the model's steps within a period; None if it takes no steps."""
        return None

    def timescales(self, values: Values) -> list[float]:
        """Returns the timescale of each field that changes in time, with 0 for a white one."""
        return []

    # Space.

    @property
    def is_spherical(self) -> bool:
        """Whether the model lives on the globe, so that its points have three coordinates."""
        return False

    @property
    def pde_domain(self) -> Array | None:
        """Points that span the domain of the PDEs; None if there is no PDE."""
        return None

    @property
    def focus(self) -> Array | None:
        """The points round which the mesh is fine: the sites, and any outline. None if there is no mesh."""
        return None

    def covers(self, points: Array) -> Array:
        """Returns whether every output has a value at each of some points."""
        return np.ones(len(points), bool)

    def reaching(self, points: Array) -> tuple["DiscretisedModel", list[Notice]]:
        """Returns the model on meshes that are widened to hold these points, and any warnings about that."""
        return self, []

    def quadrature_spacing(self, points: Array) -> float:
        """Returns the spacing of the quadrature over lines and areas, whose vertices are among `points`."""
        return extent_of(points) / _PIECES_ACROSS

    # The meshes.

    @property
    def node_count(self) -> int:
        """The number of nodes in the mesh of the outputs."""
        return 0

    @property
    def has_given_cells(self) -> bool:
        """Whether the user gave the mesh or its cell size, which makes it a part of the model."""
        return False

    def with_meshes(self, plan: MeshPlan) -> "DiscretisedModel":
        """Returns the same model on the meshes of another plan."""
        return self

    def with_solving(self, solving: Solving) -> "DiscretisedModel":
        """Returns the same model with another way of solving its equations."""
        return self

    def local_mesh(self) -> Mesh | None:
        """Returns this rank's part of the mesh of the outputs. Collective."""
        return None

    def mesh_facts(self, values: Values) -> dict[str, float]:
        """Returns the figures that a result reports as its `mesh`, such as the nodes and the cell size."""
        return {}

    def convergence_order(self, values: Values) -> float:
        """Returns the power of the cell size with which the error of the covariance falls."""
        return np.inf

    def reads_fields(self, outputs: Collection[str]) -> bool:
        """Whether any of these outputs reads a Matérn field directly, and so has a variance within cells."""
        return False

    def variance_within_cells(
        self, values: Values, sites: Sites, weights: SparseMatrix, variances: Array, lags: Array
    ) -> Array:
        """Returns the variance of each target that the meshes leave out between their nodes. Collective.

        Args:
            values: The parameters.
            sites: Where the targets read the outputs.
            weights: Each target as a combination of the sites, whose errors are taken as independent.
            variances: The kriging variances on the mesh.
            lags: The distance from each target to the nearest measurement of the same quantity; NaN if
                there is none.
        """
        return np.zeros(len(variances))


class MeshChooser(Protocol):
    """Gives the meshes that suit a model's parameter values."""

    @property
    def notices(self) -> list[Notice]: ...

    def plan(self, values: Values, at_least: MeshPlan | None = None) -> MeshPlan:
        """Returns the plan of meshes for these values, no coarser or narrower than `at_least` if given."""
