"""Estimates of each engine's work and memory for one evaluation with the score and the information.

`benchmarks/cost_model.py` compares them with measurements. They are meant to be right within a
factor of two, which is enough to choose an engine and to refuse a job that cannot fit.
"""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any

from physmle._covariance.discretised import DEFAULT_SOLVING, ModelSize, Solving
from physmle._covariance.observed import BLOCK_WIDTH
from physmle._engines.hodlr.engine import LEAF_SIZE
from physmle._engines.memory import BASE_BYTES
from physmle._engines.spiked import spike_count

_FLOPS_PER_SECOND = 25e9
_SECONDS_PER_UNKNOWN = 18e-9  # for one column of a block solve, with the sparse products round it
# The same time for a multigrid solve, and the extra time when each step must be assembled again.
_MULTIGRID_SECONDS = 750e-9
_RECOMPUTING_SECONDS = 300e-9
_MULTIGRID_ITERATIONS = 22
# For each unknown: its share of the mesh and the assembled matrices, and of multigrid's levels.
_MESH_BYTES = 1500
_MULTIGRID_BYTES = 400
_BYTES_PER_SECOND = 5e9
_SECONDS_PER_MESSAGE = 5e-6
_PROBES = 64
# For each unknown of each time step: the state, and its rows of the Jacobians and their derivatives.
_BYTES_PER_STORED = 300


@dataclass(frozen=True)
class Workload(ModelSize):
    """The inputs of the cost estimates: the size of the model, and what is asked of it.

    Attributes:
        sizes: The order of each covariance matrix to factor. There is one for each pattern of missing values.
        parameters: The number of free parameters.
        dimension: The number of coordinates of a site, counting time.
        rank: The matrix rank that the user fixed for the HODLR or the spiked engine; None if there is none.
        exact_information: Every derivative of the HODLR matrix is held at once.
        solving: How the model's equations are solved.
    """

    sizes: tuple[int, ...]
    parameters: int
    dimension: int
    rank: int | None = None
    exact_information: bool = False
    solving: Solving = DEFAULT_SOLVING

    @property
    def is_3d(self) -> bool:
        return self.mesh_dimension == 3

    def one_step(self) -> "Workload":
        """Returns the model's part of the work for one time step."""
        unknowns = self.unknowns_per_product // self.steps + 1
        return replace(self, unknowns_per_product=unknowns, states=self.states // self.steps, steps=1)

    def with_more_nodes(self, factor: float) -> "Workload":
        """Returns the same workload on meshes with `factor` times as many nodes."""
        names = [
            "unknowns_per_product",
            "factored_unknowns",
            "latent_unknowns",
            "states",
            *([] if self.has_state_at_places else ["kalman_state_size"]),
        ]
        larger: dict[str, Any] = {name: round(factor * getattr(self, name)) for name in names}
        return replace(self, **larger)


@dataclass(frozen=True)
class Cost:
    """What one evaluation costs the busiest rank.

    Attributes:
        flops: The floating-point operations of dense linear algebra.
        model_seconds: The time spent in products with K and its derivatives.
        sent: The bytes that it sends.
        messages: The number of messages that it sends.
        memory: Its peak memory, in bytes.
    """

    flops: float = 0.0
    model_seconds: float = 0.0
    sent: float = 0.0
    messages: float = 0.0
    memory: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(ours + theirs for ours, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def seconds(self) -> float:
        """The estimated wall time of the algebra, the model's products and the communication together."""
        communication = self.sent / _BYTES_PER_SECOND + self.messages * _SECONDS_PER_MESSAGE
        return self.flops / _FLOPS_PER_SECOND + self.model_seconds + communication


def hodlr_ranks(size: int, work: Workload) -> list[float]:
    """Estimates the off-diagonal rank on each level of a HODLR matrix of order `size`, top level first.

    A block's rank is about the number of nodes in the interface between its two clusters of sites. That is a
    few rows of nodes for fields that are observed directly, and less for the solution of a PDE.
    """
    depth = (math.ceil(size / LEAF_SIZE) - 1).bit_length()
    interface = size ** (1 - 1 / max(work.dimension, 1))
    rows = (0.9, 2.2, 3.3)[min(work.components, 2)] if work.unknowns_per_product else 3.0
    ranks = []
    for level in range(depth):
        halvings = math.ceil(level / work.dimension) * (work.dimension - 1)
        ranks.append(min(work.rank or 10 + rows * interface / 2**halvings, size / 2 ** (level + 1)))
    return ranks


def product_seconds(work: Workload) -> float:
    """Estimates the time of one product of the covariance K with a vector."""
    if work.unknowns_per_product:
        return work.unknowns_per_product * _solve_seconds(work) / work.solving.ranks_per_solve + 30e-9 * max(
            work.sizes
        )
    return 2 * max(work.sizes) ** 2 / _FLOPS_PER_SECOND


def _derivative_seconds(work: Workload) -> float:
    """Estimates the time to multiply one vector by the derivatives K_j for all parameters."""
    return product_seconds(work) * (2 if work.unknowns_per_product else work.parameters)


def model_memory(work: Workload, block_share: float = 1) -> float:
    """Estimates the bytes that one rank needs for the data and the model, without any engine.

    That counts the rank's part of the meshes, the factors, the stored trajectory and the blocks of vectors in
    a product. `block_share` scales the memory of those blocks.
    """
    solving = work.solving
    if solving.is_iterative:
        fill: float = _MULTIGRID_BYTES
    else:
        fill = 8 * (
            25 * work.factored_unknowns ** (1 / 3)
            if work.is_3d
            else 12 * math.log2(work.factored_unknowns + 2)
        )
    trajectory = 0.0
    if work.steps > 1 and solving.is_checkpointed:
        trajectory = 8 * work.states * (1 + work.parameters)
    elif work.steps > 1:
        trajectory = work.states * (_BYTES_PER_STORED + work.has_factor_per_step * (fill + 200))
    # A block has fewer columns as its states grow, down to a least number.
    widest = 24 if solving.is_iterative else BLOCK_WIDTH  # 16 columns, and the Krylov method's own blocks
    entries = min(
        widest * work.unknowns_per_product,
        max(2**26, work.unknowns_per_product * (1 if work.steps > 1 else 8)),
    )
    state_block_bytes = 8.0 * entries * 3
    data_block_bytes = 8.0 * BLOCK_WIDTH * max(work.sizes) * (6 + work.parameters)
    shared = work.factored_unknowns * (_MESH_BYTES + fill) + trajectory + block_share * state_block_bytes
    return (
        BASE_BYTES + shared / solving.ranks_per_solve + 400 * sum(work.sizes) + block_share * data_block_bytes
    )


def _solve_seconds(work: Workload) -> float:
    """Estimates the time of a solve with the model's matrices, per unknown and per right-hand side."""
    solving = work.solving
    if solving.is_iterative:
        seconds = _MULTIGRID_SECONDS
    else:
        seconds = _SECONDS_PER_UNKNOWN + work.is_3d * 1.5e-9 * work.factored_unknowns ** (1 / 3)
        seconds *= 4 if solving.ranks_per_solve > 1 else 1  # MUMPS, in place of the kernel
    return seconds + solving.is_checkpointed * _RECOMPUTING_SECONDS


def group_messages(work: Workload, products: float) -> Cost:
    """Estimates the communication of one rank within its solver group, for `products` products with K.

    Each pass over a matrix trades the faces of a rank's part with its neighbours. An iteration of multigrid
    makes five passes on the finest level and four on each other one, and two sums over the group.
    """
    ranks = work.solving.ranks_per_solve
    if ranks == 1 or not work.unknowns_per_product:
        return Cost()
    dimension = 3 if work.is_3d else 2
    local_unknowns = work.factored_unknowns / 3 / ranks  # about one rank's part of one system
    solves = products * work.unknowns_per_product / (local_unknowns * ranks)
    faces = min(math.log2(ranks), 2 * dimension)
    neighbours = min(ranks - 1, 3**dimension // 2)
    iterations = _MULTIGRID_ITERATIONS if work.solving.is_iterative else 1
    levels = math.log(local_unknowns * ranks, 30)
    return Cost(
        sent=solves * iterations * 5 * 8 * faces * local_unknowns ** (1 - 1 / dimension),
        messages=solves / 8 * iterations * (4 * levels * neighbours + 2 * math.log2(ranks)),
    )


def dense_cost(size: int, work: Workload, ranks: int, groups: int) -> Cost:
    """Estimates the dense engine's cost for `size` values, on `ranks` MPI ranks in `groups` solver groups."""
    return Cost(
        flops=size**3 * (2 / 3 + work.parameters / groups) / 1.4,  # large products run faster than the rest
        model_seconds=size * (product_seconds(work) + _derivative_seconds(work)) / groups / len(work.sizes),
        sent=8 * size**2 if ranks > 1 else 0,
        messages=size / BLOCK_WIDTH if ranks > 1 else 0,
        memory=16 * size**2,
    )


def hodlr_cost(size: int, work: Workload, ranks: int, groups: int) -> Cost:
    """Estimates the HODLR engine's cost for `size` values, on `ranks` MPI ranks in `groups` solver groups."""
    count = work.parameters
    level_ranks = hodlr_ranks(size, work)
    shared_levels = level_ranks[: math.ceil(math.log2(ranks))]
    rows = size / min(ranks, max(size // LEAF_SIZE, 1))
    total_rank = sum(level_ranks)
    squares = sum(rank**2 for rank in level_ranks)
    products = min(2 * total_rank + 25 * len(level_ranks) + LEAF_SIZE, 1.5 * size)

    flops = rows * (12 * total_rank**2 + 12 * squares + (8 * LEAF_SIZE + 8 * _PROBES * count) * total_rank)
    flops += sum(60 * rank**3 for rank in level_ranks[: len(shared_levels) + 1])
    memory = 8 * rows * (3.5 * total_rank + 5 * LEAF_SIZE)
    if work.rank or work.exact_information:
        flops += rows * total_rank**2 * count * (20 + 12 * count * work.exact_information)
        memory += 8 * rows * count * (2 + 4 * work.exact_information) * (total_rank + LEAF_SIZE / 2)

    seconds = products * product_seconds(work) + (products + _PROBES) * _derivative_seconds(work)
    exchanged = 3 * products + _PROBES * (1 + count)
    reduced = sum(10 * rank * (total_rank + rank * math.log2(ranks)) for rank in shared_levels)
    sent = 8 * (exchanged * size / ranks * (1 - 1 / ranks) + reduced)
    messages = exchanged / (BLOCK_WIDTH * groups) * (ranks - 1) * 3
    messages += 30 * len(shared_levels) * len(level_ranks) * math.log2(ranks)
    return Cost(flops, seconds / groups, sent, messages, memory)


def kalman_cost(size: int, work: Workload, ranks: int, groups: int) -> Cost:
    """Estimates the Kalman engine's cost for `size` values, on `ranks` MPI ranks in `groups` solver groups.

    The filter and its derivative take about seven products of dense matrices at each stop, that is, at each
    time step with measurements.
    """
    state = work.kalman_state_size
    stops = work.updates + 2 * math.log2(work.steps)
    passes = 2 * (1 + work.parameters)
    probes = _PROBES if size < 5000 else _PROBES / 4
    step = work.one_step()
    return Cost(
        flops=14 * state**3 * stops / (ranks if state > 500 else 1)
        + 4 * state**2 * work.steps * passes * probes / groups,
        model_seconds=0.05
        + state * (product_seconds(step) + _derivative_seconds(step)) / groups / len(work.sizes)
        + 400e-6 * work.updates
        + 40e-6 * work.steps * (passes + 4),
        memory=8 * state**2 * (4 * stops + 3 * passes) + 8 * 8 * min(2**24, state * work.steps * probes),
    )


def spiked_cost(size: int, work: Workload, ranks: int, groups: int) -> Cost:
    """Estimates the spiked engine's cost for `size` values, with its products shared by `groups` groups."""
    spikes = spike_count(size, work.rank)
    count = work.parameters
    return Cost(
        flops=size * spikes**2 * (10 + 20 * count + 8 * count**2),
        model_seconds=2 * spikes * (product_seconds(work) + _derivative_seconds(work)) / groups,
        memory=8 * size * spikes * (8 + 5 * count),
    )


def sparse_cost(size: int, work: Workload, ranks: int, groups: int) -> Cost:
    """Estimates the sparse engine's cost for `size` values, on `ranks` MPI ranks in `groups` solver groups.

    The factor's cost is that of nested dissection, on a mesh whose separators are some rows of nodes thick
    and whose nodes each have several unknowns.
    """
    dimension = work.mesh_dimension
    per_node = max(work.components, 1) * work.terms
    nodes = work.latent_unknowns / per_node / work.field_steps
    # A state has its multiplier beside it, and both reach one row.
    rows = (
        work.reach * per_node * (0.62 if work.terms > 2 and work.reach == 2 else 1)
        + 2 * work.states / work.steps / nodes
    )
    flops, entries = _dissection(nodes, rows, dimension)
    if work.field_steps > 1:
        # All steps are rows of one mesh; or time is a further dimension, or the only one.
        flops, entries = min(
            _dissection(nodes, rows * work.steps, dimension),
            _dissection(nodes * work.steps, 0.7 * rows, dimension + 1),
            _dissection(work.steps, nodes * rows / work.reach, 1),
        )
    elif work.steps > 1:  # the steps are rows of one mesh, or time is a further dimension
        step_nodes = work.states / work.steps
        flops, entries = min(
            _dissection(step_nodes, 2 * work.steps + work.reach, dimension),
            _dissection(work.states, 2.3, dimension + 1),
        )
    unknowns = work.latent_unknowns + 2 * work.states
    entries += 40 * unknowns
    solves = _PROBES * (1 + work.parameters) * (2 if work.states else 1 if size < 30_000 else 0.5)
    # The entries in a row of the system. States and multipliers widen a separator, but not a row.
    reach = work.reach * per_node if work.states else rows
    stencil = (2 * reach + 1) ** min(dimension, 3) / per_node
    return Cost(
        flops=(3.3 * flops + 6 * entries * solves + 2e4 * unknowns) / min(ranks, 4),
        model_seconds=0.02
        + (0.15e-6 * stencil + 25e-9 * solves) * unknowns
        + _PROBES * _derivative_seconds(work) / groups,
        memory=11 * entries / ranks + (900 + 55 * stencil) * unknowns,
    )


def _dissection(nodes: float, rows: float, dimension: int) -> tuple[float, float]:
    """Estimates the flops and the number of entries of a nested-dissection factor :cite:p:`george`.

    `rows` is the thickness of a separator in rows of nodes, times the unknowns at a node.
    """
    if dimension == 1:
        return 4 * rows**3 * nodes, 2 * rows**2 * nodes
    if dimension == 2:
        return 18 * rows**3 * nodes**1.5, 2.6 * rows**2 * nodes * math.log2(max(nodes / rows**2, 4))
    separator = rows * nodes ** (1 - 1 / dimension)
    return 7 * separator**3, 8 * separator**2
