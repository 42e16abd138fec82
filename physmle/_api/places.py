"""Where `predict` predicts: grids, mesh nodes, and meshes that reach them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from physmle._api.problem import Problem
from physmle._api.settings import whole_number
from physmle._arrays import Array
from physmle._errors import InputError, listing, unknown
from physmle._io.data import Data, read
from physmle._io.frame import unwrapped
from physmle._io.table import plain
from physmle._mesh.mesh import Mesh

MAX_TARGETS = 20_000_000
_MOST_NODES = 400_000


def fixed_columns(problem: Problem, at: Mapping[str, Any]) -> dict[str, str]:
    schema = problem.measurements.schema
    axes = {plain(name): name for name in (schema.time, schema.replicate) if name}
    for name in (name for name in at if plain(name) not in axes):
        raise unknown("time or replicate column", name, axes.values())
    return {axes[plain(name)]: str(value) for name, value in at.items()}


def own_places(problem: Problem, grid: int | Sequence[int] | None) -> tuple[Data, Mesh | None]:
    """A grid, or else the mesh's nodes, in the user's coordinates."""
    data, plan = problem.measurements, problem.discretised.plan
    if data.schema.covariates:
        raise InputError(
            f"the fit has covariates ({listing(data.schema.covariates)}), so give POINTS that "
            "hold their values"
        )
    if grid is None:
        if plan is None:
            raise InputError("a black-box model has no mesh; give POINTS or --grid")
        mesh = problem.discretised.graph.domain.arrays
        if plan.is_graded:  # the margin is no part of the map
            low, high = (
                plan.focus.min(axis=0) - 2 * plan.cell_size,
                plan.focus.max(axis=0) + 2 * plan.cell_size,
            )
            used, numbers = np.unique(
                mesh.cells[((mesh.corners >= low) & (mesh.corners <= high)).all(axis=(1, 2))],
                return_inverse=True,
            )
            mesh = Mesh(mesh.points[used], numbers.reshape(-1, mesh.cells.shape[1]), mesh.cell_type)
        nodes = data.schema.frame.from_plane(mesh.points, data.coordinates)
        if plan.spherical:  # the map is cut along a meridian
            mesh = Mesh(nodes, mesh.cells[np.ptp(nodes[mesh.cells, 0], axis=1) < 180], mesh.cell_type)
        return read(pd.DataFrame(nodes, columns=data.schema.coords)), mesh
    span = data.coordinates.copy()
    if plan and (plan.has_pde or len(plan.focus) > len(span)):  # a PDE's domain, or an outline
        span = data.schema.frame.from_plane(
            problem.discretised.graph.domain.arrays.points if plan.has_pde else plan.focus, span
        )
    if data.schema.frame.geographic:
        span[:, 0] = unwrapped(span[:, 0])
    counts = [whole_number("grid", each, 2) for each in np.atleast_1d(grid).tolist()]
    if len(counts) == 1:
        sides = np.ptp(span, axis=0) * (
            [np.cos(np.radians(span[:, 1].mean())), 1, 1][: span.shape[1]]
            if data.schema.frame.geographic
            else 1
        )
        counts = (1 + np.round((counts[0] - 1) * sides / (sides.max() or 1))).astype(int).tolist()
    if len(counts) != span.shape[1] or np.prod(counts, dtype=float) > MAX_TARGETS:
        raise InputError(
            f"--grid needs one count or {span.shape[1]}, for at most {MAX_TARGETS:,} points in all"
        )
    axes = {
        name: np.linspace(each.min(), each.max(), count)
        for name, each, count in zip(data.schema.coords, span.T, counts, strict=True)
    }
    return read(xr.Dataset(coords=axes), coords=data.schema.coords), None


def meshed_for(problem: Problem, points: Array, warnings: list[str]) -> Problem:
    """A mesh that physmle built is made as fine at the targets as at the data, within reason."""
    plan = problem.discretised.plan
    if plan is None or (finer := plan.including(points)) is plan:
        return problem
    try:
        if finer.size() <= max(_MOST_NODES, 4 * plan.size()):
            return problem.on(finer)
    except InputError:
        pass
    warnings.append(
        "the mesh is coarse at points far from the data, so standard deviations there are rough; "
        "fit with a larger --cell-size for a wide map"
    )
    if (wider := plan.reaching(points)).margin > 2**18 * plan.cell_size:
        raise InputError(
            "some points are hundreds of thousands of cells from the data; are they in the data's units?"
        )
    return problem.on(wider)
