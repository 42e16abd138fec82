"""The description of each engine: its form, its cost, why it cannot take a job, and its fallback."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

from physmle._engines import costs
from physmle._engines.costs import Cost, Workload
from physmle._engines.dense import DenseEngine
from physmle._engines.hodlr.engine import HodlrEngine
from physmle._engines.hodlr.fixed_rank import FixedRankEngine
from physmle._engines.interface import Engine
from physmle._engines.kalman.engine import KalmanEngine
from physmle._engines.sparse.engine import SparseEngine
from physmle._engines.spiked import SpikedEngine
from physmle._messages.errors import argument
from physmle._numerics.arrays import Array
from physmle._runtime.team import Team


class Form(Enum):
    """The form in which an engine reads the covariance."""

    MATRIX = "every column of the matrix"
    PRODUCTS = "products with some blocks of vectors"
    SPARSE = "a sparse map of fields with a sparse precision"
    STATE_SPACE = "a linear state-space model"

    @property
    def needs_only_products(self) -> bool:
        """Whether a table of the covariance can stand in for the model."""
        return self in (Form.MATRIX, Form.PRODUCTS)


@dataclass(frozen=True)
class EngineSetup:
    """The arguments from which an engine is built.

    Attributes:
        points: Where the measurements are.
        team: The ranks.
        seed: The seed of its probes.
        rank: The fixed rank that the user asked for, if any.
        exact_information: The user asked for the information by exact algebra.
        has_time: The last coordinate of the points is the time.
    """

    points: Array
    team: Team
    seed: int
    rank: int | None = None
    exact_information: bool = False
    has_time: bool = False


class EngineKind(ABC):
    """The description of one engine.

    Attributes:
        name: The value of the keyword `engine` that selects it.
        form: How it reads the covariance.
        fallback: The engine that takes over if this one fails or is inaccurate, if it needs one.
        inaccuracy: Why its error can be over the tolerance, for the message when the fallback takes over.
        takes_rank: The user may fix its rank.
        has_exact_information: It can compute the Fisher information without probes.
        is_baseline: It replaces K by an approximation whose error it does not control, for comparisons. So
            `auto` never takes it, and it makes no maps.
    """

    name: ClassVar[str]
    form: ClassVar[Form] = Form.PRODUCTS
    fallback: ClassVar[str | None] = None
    inaccuracy: ClassVar[str] = "its error was over the tolerance"
    takes_rank: ClassVar[bool] = False
    has_exact_information: ClassVar[bool] = True
    is_baseline: ClassVar[bool] = False

    @abstractmethod
    def create(self, setup: EngineSetup) -> Engine: ...

    @abstractmethod
    def factor_cost(self, size: int, work: Workload, ranks: int, groups: int) -> Cost:
        """Returns the cost of one covariance of `size` values, on `ranks` ranks in `groups` solver groups."""

    def cost(self, work: Workload, ranks: int) -> Cost:
        """Returns what one evaluation with its score and information costs the busiest of `ranks` ranks."""
        total = Cost(memory=self._model_memory(work))
        groups = ranks // work.solving.ranks_per_solve
        for size in work.sizes:
            total += self.factor_cost(size, work, ranks, groups)
        return total + costs.group_messages(work, products=total.model_seconds / costs.product_seconds(work))

    def unsupported(self, work: Workload) -> str | None:
        """Returns why the engine cannot take this job, or None if it can.

        The reason completes the sentence "the ... engine cannot be used, since".
        """
        return self.unsupported_request(work.rank, work.exact_information)

    def unsupported_request(self, rank: int | None, exact_information: bool) -> str | None:
        """Returns the part of `unsupported` that is known before any data are read."""
        if rank and not self.takes_rank:
            return f"it has no rank to fix with {argument('rank')}"
        if exact_information and not self.has_exact_information:
            return f"it probes the information, which rules out {argument('fisher', 'exact')}"
        return None

    def needs_whole_model(self, work: Workload) -> bool:
        """Whether each rank must hold the whole mesh and every linearised time step."""
        return False

    def _model_memory(self, work: Workload) -> float:
        return costs.model_memory(work)


class Hodlr(EngineKind):
    name = "hodlr"
    takes_rank = True

    def create(self, setup: EngineSetup) -> Engine:
        if setup.rank:
            return FixedRankEngine(
                setup.points, setup.team, setup.seed, setup.rank, exact_information=setup.exact_information
            )
        return HodlrEngine(
            setup.points,
            setup.team,
            setup.seed,
            exact_information=setup.exact_information,
            has_time=setup.has_time,
        )

    def factor_cost(self, size: int, work: Workload, ranks: int, groups: int) -> Cost:
        return costs.hodlr_cost(size, work, ranks, groups)


class Dense(EngineKind):
    name = "dense"
    form = Form.MATRIX

    def create(self, setup: EngineSetup) -> Engine:
        return DenseEngine(setup.team, setup.seed)

    def factor_cost(self, size: int, work: Workload, ranks: int, groups: int) -> Cost:
        return costs.dense_cost(size, work, ranks, groups)


class Sparse(EngineKind):
    """The sparse engine needs a fallback, since its system squares the condition number."""

    name = "sparse"
    form = Form.SPARSE
    fallback = Hodlr.name
    inaccuracy = "rounding in the sparse system was over the tolerance"
    has_exact_information = False

    def create(self, setup: EngineSetup) -> Engine:
        return SparseEngine(setup.team, setup.seed)

    def factor_cost(self, size: int, work: Workload, ranks: int, groups: int) -> Cost:
        return costs.sparse_cost(size, work, ranks, groups)

    def unsupported(self, work: Workload) -> str | None:
        if work.solving.ranks_per_solve > 1:
            return "it needs the whole mesh on each rank, and the mesh is distributed"
        if work.solving.is_checkpointed:
            return "it needs every linearised time step at once, and the trajectory is checkpointed"
        return super().unsupported(work) or work.why_not_sparse

    def needs_whole_model(self, work: Workload) -> bool:
        return True

    def _model_memory(self, work: Workload) -> float:
        return costs.model_memory(work, block_share=1 / 8)


class Kalman(EngineKind):
    name = "kalman"
    form = Form.STATE_SPACE
    has_exact_information = False

    def create(self, setup: EngineSetup) -> Engine:
        return KalmanEngine(setup.team, setup.seed)

    def factor_cost(self, size: int, work: Workload, ranks: int, groups: int) -> Cost:
        return costs.kalman_cost(size, work, ranks, groups)

    def unsupported(self, work: Workload) -> str | None:
        if reason := super().unsupported(work) or work.why_not_state_space:
            return reason
        if self.needs_whole_model(work) and work.solving.ranks_per_solve > 1:
            return f"it needs the whole mesh on each rank, as with {argument('ranks_per_solve', 1)}"
        return None

    def needs_whole_model(self, work: Workload) -> bool:
        return not work.has_state_at_places

    def _model_memory(self, work: Workload) -> float:
        return costs.model_memory(work.one_step())


class Spiked(EngineKind):
    name = "spiked"
    takes_rank = True
    is_baseline = True

    def create(self, setup: EngineSetup) -> Engine:
        return SpikedEngine(setup.team, setup.seed, setup.rank)

    def factor_cost(self, size: int, work: Workload, ranks: int, groups: int) -> Cost:
        return costs.spiked_cost(size, work, ranks, groups)


DENSE = Dense()
HODLR = Hodlr()
SPARSE = Sparse()
KALMAN = Kalman()
ENGINE_KINDS: dict[str, EngineKind] = {kind.name: kind for kind in (DENSE, HODLR, SPARSE, KALMAN, Spiked())}
