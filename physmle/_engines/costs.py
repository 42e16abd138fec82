"""Estimates of each engine's work and memory for one evaluation with the score and the information.

`benchmarks/cost_model.py` compares them with measurements. They are meant to be right within a
factor of two, which is enough to choose an engine and to refuse a job that cannot fit.
"""

import math
from dataclasses import dataclass

from physmle._covariance.observed import BLOCK_WIDTH
from physmle._engines.spiked import spike_count
from physmle._hodlr.tree import LEAF_SIZE

_FLOPS_PER_SECOND = 25e9
_SECONDS_PER_UNKNOWN = 65e-9  # for one column of a block solve, with the sparse products round it
_BYTES_PER_SECOND, _SECONDS_PER_MESSAGE = 5e9, 5e-6
_PROBES = 64


@dataclass(frozen=True)
class Workload:
    """What costs depend on.

    Attributes:
        sizes: Of the covariances to factor: one for each pattern of gaps.
        parameters: How many are free.
        dimension: Of the sites, counting time.
        components: Correlated fields that are observed directly; 0 behind a PDE.
        solved: Unknowns solved for in one product with K; 0 for a black box.
        factored: Unknowns in the model's own factors.
        latent: Unknowns in the sparse engine's system; 0 if it does not apply.
        terms: How many of those each component has at a node of the finest mesh.
        reach: How many rows of nodes its precision spans.
        rank: The fixed one, if any.
        exact_information: Every derivative of the HODLR matrix is held at once.
    """

    sizes: tuple[int, ...]
    parameters: int
    dimension: int
    components: int = 0
    solved: int = 0
    factored: int = 0
    latent: int = 0
    terms: float = 1
    reach: float = 2
    rank: int | None = None
    exact_information: bool = False


@dataclass(frozen=True)
class Cost:
    """For the busiest rank: flops, seconds in the model, bytes and messages sent, and peak bytes."""

    flops: float
    model_seconds: float
    sent: float
    messages: float
    memory: float

    @property
    def seconds(self) -> float:
        talk = self.sent / _BYTES_PER_SECOND + self.messages * _SECONDS_PER_MESSAGE
        return self.flops / _FLOPS_PER_SECOND + self.model_seconds + talk


def hodlr_ranks(size: int, work: Workload) -> list[float]:
    """A rank is the length of an interface: a few rows of nodes for fields, and less behind a PDE."""
    depth, power = (-(-size // LEAF_SIZE) - 1).bit_length(), 1 - 1 / max(work.dimension, 1)
    width = (0.9, 2.2, 3.3)[min(work.components, 2)] if work.solved else 3.0
    halvings = [-(-level // work.dimension) * (work.dimension - 1) for level in range(depth)]
    return [
        min(work.rank or 10 + width * size**power / 2**each, size / 2 ** (level + 1))
        for level, each in enumerate(halvings)
    ]


def cost(engine: str, work: Workload, ranks: int, ranks_per_solve: int = 1) -> Cost:
    """On so many ranks, of which groups of `ranks_per_solve` share each solve."""
    lanes, largest, count = ranks // ranks_per_solve, max(work.sizes), work.parameters
    product = (
        work.solved * _SECONDS_PER_UNKNOWN + 30e-9 * largest
        if work.solved
        else 2 * largest**2 / _FLOPS_PER_SECOND
    )
    slopes = product * (2 if work.solved else count)
    fill = 8 * (12 * math.log2(work.factored + 2) if work.dimension < 3 else 25 * work.factored ** (1 / 3))
    memory = 250e6 + work.factored * (2000 + fill / ranks_per_solve) + 400 * sum(work.sizes)
    columns = 8 * BLOCK_WIDTH * (min(work.solved, 2**20) * 3 + largest * (6 + count))
    flops = seconds = sent = messages = 0.0
    for size in work.sizes:
        if engine == "dense":
            flops += size**3 * (2 / 3 + count / lanes) / 1.4  # large products run faster than the rest
            seconds += size * (product + slopes) / lanes / len(work.sizes)
            sent, messages = sent + 8 * size**2 * (ranks > 1), messages + size / BLOCK_WIDTH * (ranks > 1)
            memory += 16 * size**2
        elif engine == "hodlr":
            levels, share = hodlr_ranks(size, work), min(ranks, max(size // LEAF_SIZE, 1))
            total, squares, shared = (
                sum(levels),
                sum(each**2 for each in levels),
                levels[: math.ceil(math.log2(ranks))],
            )
            products = min(2 * total + 25 * len(levels) + LEAF_SIZE, 1.5 * size)
            flops += (
                size * (12 * total**2 + 12 * squares + (8 * LEAF_SIZE + 8 * _PROBES * count) * total) / share
            )
            flops += sum(60 * each**3 for each in levels[: len(shared) + 1])
            seconds += (products * (product + slopes) + _PROBES * slopes) / lanes
            exchanged = 3 * products + _PROBES * (1 + count)
            sent += 8 * (
                exchanged * size / ranks * (1 - 1 / ranks)
                + sum(10 * each * (total + each * math.log2(ranks)) for each in shared)
            )
            messages += (
                exchanged / (BLOCK_WIDTH * lanes) * (ranks - 1) * 3
                + 120 * len(shared) * len(levels) * math.log2(ranks) / 4
            )
            memory += 8 * size * (3.5 * total + 5 * LEAF_SIZE) / share
            if work.rank or work.exact_information:
                flops += size * total**2 * count * (20 + 12 * count * work.exact_information) / share
                memory += (
                    8 * size * count * (2 + 4 * work.exact_information) * (total + LEAF_SIZE / 2) / share
                )
        elif engine == "spiked":
            spikes = spike_count(size, work.rank)
            flops += size * spikes**2 * (10 + 20 * count + 8 * count**2)
            seconds += 2 * spikes * (product + slopes) / lanes
            memory += 8 * size * spikes * (8 + 5 * count)
        else:
            wide = max(work.components, 1) * work.terms
            nodes = work.latent / wide
            separator = work.reach * wide * nodes ** (1 - 1 / work.dimension)
            flops += (60 * separator**3 + 4e5 * work.latent) / min(ranks, 4)
            seconds += (
                0.02 + 6e-6 * work.latent + _PROBES * (slopes / lanes + (1 + count) * work.latent * 150e-9)
            )
            memory += (
                8 * (work.latent * (100 + 12 * wide * math.log2(nodes + 2)) + 3 * separator**2) / ranks
                + 1500 * wide * work.latent
            )
    return Cost(flops, seconds, sent, messages, memory + columns / (8 if engine == "sparse" else 1))
