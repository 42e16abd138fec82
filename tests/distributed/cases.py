"""Runs under mpirun, as `cases.py CHECK`. Each check sets a distributed mesh against one rank alone."""

import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest

import physmle

# isort: split
import dolfinx
from mpi4py import MPI

from physmle._engines import costs
from physmle._fem import discretisation
from physmle._mesh import mesh as meshes
from physmle._mesh import xdmf
from physmle._mesh.mesh_file import MeshFile
from physmle._runtime import failures, transfers
from physmle._runtime.team import whole_job
from physmle._workflow.prediction import mapping
from support import PLUGINS, unit_box, write_mesh

WORLD = MPI.COMM_WORLD
UNIT = {"sigma": 1.0, "length": 0.3, "noise": 0.05}


def table(names, low=0.0, high=1.0, count=24, on_grid=12, **more):
    """Sites on the nodes and edges of a grid, which the partitions' borders follow, and others at random."""
    generator = np.random.default_rng(0)
    axes = [name for name in names if name in ("x", "y", "z", "lon", "lat")]
    points = generator.uniform(0, 1, (count, len(axes)))
    points[:on_grid] = np.round(8 * points[:on_grid]) / 8
    frame = pd.DataFrame(low + np.subtract(high, low) * points, columns=axes)
    return frame.assign(
        **more, **{name: generator.standard_normal(count) for name in names if name not in axes}
    )


def tagged_square():
    mesh = unit_box(2, 8)
    centres = mesh.corners.mean(axis=1)
    is_wall = (np.abs(centres[:, 0] - 0.44) < 0.13) & (centres[:, 1] < 0.6)
    return replace(mesh, cell_tags=np.where(is_wall, 2, 1))


def on_first_rank(write):
    if WORLD.rank == 0:
        write()
    WORLD.barrier()


def built_in_models():
    times = np.linspace(0.1, 0.4, 24)
    fractional = {
        "fix": {"nu": 0.7},
        "options": {"anisotropy": True},
        "set": UNIT | {"ratio": 2, "angle": 20},
    }
    globe = table(["lon", "lat", "v"], (-170, -80), (170, 80))
    return {
        "matern": ("matern", table("xyv"), {"set": UNIT, "cell_size": 1 / 8}),
        "fractional": ("matern", table("xyv"), {"cell_size": 1 / 8, **fractional}),
        "sphere": ("matern", globe, {"set": UNIT | {"length": 3000}, "cell_size": 1500}),
        "wind": ("wind", table("xyuv"), {"cell_size": 1 / 8}),
        "adr": ("adr", table("xyv", -5, 5), {"cell_size": 10 / 8, "free": "diffusivity"}),
        "darcy": ("darcy", table("xyv"), {"set": UNIT, "cell_size": 1 / 8, "free": "head_left"}),
        "plume": ("plume", table("xyv", (0, 0), (1.4, 2), t=times), {"time": "t"}),
    }


def plugins():
    on_first_rank(lambda: write_mesh("square.msh", tagged_square()))
    on_first_rank(lambda: write_mesh("line.msh", unit_box(1, 16)))
    pdes, own = f"{PLUGINS / 'pdes.py'}:", f"{PLUGINS / 'partitioned.py'}:"
    square = {"set": UNIT, "mesh": "square.msh"}
    line = {"set": UNIT, "mesh": "line.msh", "time": "t"}
    times = np.linspace(0, 0.4, 24)
    inside = table("xyu", on_grid=0)  # for outputs that jump between cells
    flow = inside[["x", "y"]].assign(
        **dict.fromkeys(["velocity_x", "velocity_y", "pressure", "vorticity"], inside["u"])
    )
    return {
        "Newton": (pdes + "Semilinear", table("xyu"), square),
        "vectors": (pdes + "TwoSpecies", table(["x", "y", "c_x", "c_y"]), square),
        "solid": (pdes + "Block", table("xyzu"), {"set": UNIT, "cell_size": 1 / 4}),
        "time": (pdes + "Heat", table("xu", t=times), line),
        "chain": (pdes + "Burgers", table(["x", "energy", "stress"], on_grid=0, t=times), line),
        "mixed": (pdes + "Stokes", flow, square),
        "Hdiv": (pdes + "MixedPoisson", table(["x", "y", "u", "flux_x", "flux_y"], on_grid=0), square),
        "facets": (own + "Discontinuous", inside, square),
        "covariates": (own + "Covariates", table("xyu"), square),
        "regions": (own + "Regions", table("xyu"), square),
        "units": (own + "Tight", table("xyu"), square),
        "allreduce": (own + "WholeArea", table("xyu"), square),
        "barriers": ("matern", table("xyv"), square | {"options": {"barriers": 2}}),
    }


def compare(name, model, data, keywords, **solving):
    alone = physmle.evaluate(model, data, engine="dense", comm=MPI.COMM_SELF, **keywords)
    shared = physmle.evaluate(model, data, **{"engine": "dense"} | keywords | solving)
    assert "distributed" in shared.solving and shared.mesh.keys() == alone.mesh.keys(), name
    gap = abs(shared.loglik - alone.loglik)
    assert gap <= shared.loglik_error + alone.loglik_error + 1e-11 * abs(alone.loglik), (name, gap)
    assert shared.loglik_error < 0.01, name
    units = np.sqrt(np.diagonal(alone.fisher))
    slack = 0.02 if shared.engine == "hodlr" else 1e-5
    assert np.allclose(shared.score / units, alone.score / units, slack, slack), name
    assert np.allclose(*(fit.fisher / np.outer(units, units) for fit in (shared, alone)), 0, 3 * slack), name
    return alone, shared


def groupings():
    return [size for size in range(2, WORLD.size + 1) if WORLD.size % size == 0]


def check_built_in_models():
    for name, case in built_in_models().items():
        for size in groupings():
            compare(name, *case, ranks_per_solve=size)


def check_plugins():
    for name, case in plugins().items():
        _, shared = compare(name, *case, ranks_per_solve=WORLD.size)
        assert not any("jumps" in text for text in shared.warnings)
    model, _, keywords = plugins()["facets"]
    on_borders = physmle.evaluate(model, table("xyu"), engine="dense", ranks_per_solve=WORLD.size, **keywords)
    assert any("jumps" in text for text in on_borders.warnings)
    with mock.patch.object(costs, "_BYTES_PER_STORED", 1e12):
        _, shared = compare("checkpointed", *plugins()["time"], ranks_per_solve=WORLD.size)
    assert "checkpointed" in shared.solving


def check_iterative_solvers():
    cases = built_in_models() | plugins()
    for name in ("darcy", "solid", "Newton", "vectors", "units", "mixed", "time"):
        _, shared = compare(name, *cases[name], ranks_per_solve=WORLD.size, solver="iterative")
        assert "multigrid" in str(shared)
    own_choice = "-pde_ksp_type gmres -pde_pc_type jacobi -field_ksp_type cg -field_pc_type gamg"
    compare("petsc", *cases["darcy"], ranks_per_solve=WORLD.size, petsc=own_choice)
    compare("workspace", *cases["mixed"], ranks_per_solve=WORLD.size, petsc="-pde_mat_mumps_icntl_14 -90")


def check_draws():
    """They differ with the partition, so they are tested by their variance."""
    cases = built_in_models()
    for name in ("fractional", "darcy"):
        model, data, keywords = cases[name]
        fit = physmle.evaluate(model, data, order=0, engine="dense", **keywords)
        points = table("xy", 0.1, 0.9, count=40)
        exact = fit.predict(points, comm=MPI.COMM_SELF).to_frame()
        assert np.allclose(fit.predict(points, ranks_per_solve=WORLD.size).to_frame(), exact, 1e-6, 1e-8)
        sampled = fit.predict(points, samples=1500, ranks_per_solve=WORLD.size).to_frame()
        assert np.allclose(sampled["v_sd"], exact["v_sd"], 4 / np.sqrt(3000)), name
    drawn = physmle.simulate("darcy", points, cell_size=1 / 8, ranks_per_solve=WORLD.size)["head"]
    assert all(np.array_equal(drawn, other) for other in WORLD.allgather(drawn))


def write_xdmf(path):
    """As dolfinx does, with the tags as further grids."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 9, 8)
    mesh.topology.create_connectivity(1, 2)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] < 0.51)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
    marks = np.where(dolfinx.mesh.compute_midpoints(mesh, 1, facets)[:, 0] < 1e-9, 1, 4).astype(np.int32)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(mesh)
        for name, dimension, entities, values in (
            ("cells", 2, cells, 2),
            ("facets", 1, facets, marks),
        ):
            tags = dolfinx.mesh.meshtags(mesh, dimension, entities, values)
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)


def check_files():
    """A large XDMF mesh is read, saved, loaded and mapped in parts. The limit is lowered to make it large."""
    on_first_rank(lambda: write_xdmf("aquifer.xdmf"))
    model, data, keywords = (
        f"{PLUGINS / 'partitioned.py'}:Regions",
        table("xyu"),
        {"set": UNIT, "mesh": "aquifer.xdmf"},
    )
    whole = physmle.evaluate(model, data, engine="dense", comm=MPI.COMM_SELF, **keywords)
    expected = whole.predict(on_mesh=True).to_frame().round({"x": 9, "y": 9}).set_index(["x", "y"])

    meshes.SMALL_NODES = discretisation.SMALL_NODES = mapping.SMALL_NODES = xdmf.CHUNK = 20
    lazy = physmle.evaluate(model, data, engine="dense", comm=MPI.COMM_SELF, **keywords)
    assert isinstance(lazy._state.meshes.mesh, MeshFile) and lazy.loglik == pytest.approx(
        whole.loglik, abs=1e-9
    )
    MeshFile.whole = None  # from here on nothing may ask for it
    shared = physmle.evaluate(model, data, engine="dense", ranks_per_solve=2, **keywords)
    assert shared.loglik == pytest.approx(whole.loglik, abs=1e-7)
    shared.save("fit.json")
    Path("moved").mkdir(exist_ok=True)
    on_first_rank(lambda: [path.rename("moved" / path) for path in [*Path().glob("fit*")]])
    on_first_rank(Path("aquifer.h5").unlink)

    maps = physmle.predict("moved/fit.json", on_mesh=True, model=model, ranks_per_solve=2, samples=800)
    assert len(maps["u_mean"]) < len(expected) and not any("changed" in text for text in maps.warnings)
    with pytest.raises(physmle.InputError, match="pvtu"):
        maps.save("map.csv")
    maps.save("map.pvtu")
    pieces = [meshio.read(piece.get("Source")) for piece in ElementTree.parse("map.pvtu").iter("Piece")]
    assert len(pieces) == WORLD.size and sum(len(piece.cells[0].data) for piece in pieces) == 2 * 9 * 8
    for piece in pieces:
        rows = expected.loc[list(map(tuple, piece.points[:, :2].round(9)))]
        assert np.allclose(piece.point_data["u_mean"], rows["u_mean"], 0, 1e-7)
        assert np.allclose(piece.point_data["u_sd"], rows["u_sd"], 4 / np.sqrt(1600), 1e-7)
    WORLD.barrier()
    on_first_rank(next(Path("moved").glob("*.h5"), Path()).unlink)
    with pytest.raises(physmle.InputError, match=r"fit-mesh-\w+\.h5: it does not exist"):
        physmle.predict("moved/fit.json", grid=3, model=model)


def check_second_order_cells():
    def write():
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
        points = space.tabulate_dof_coordinates()
        cells = space.dofmap.list[:, [0, 1, 2, 5, 3, 4]]
        edges = np.vstack([cells[:, [0, 1, 3]], cells[:, [1, 2, 4]], cells[:, [2, 0, 5]]])
        marks = (points[edges, 0].max(axis=1) < 1e-9) + 4 * (points[edges, 1].min(axis=1) > 1 - 1e-9)
        tags = [marks[marks > 0], 1 + (points[cells, 1].mean(axis=1) < 0.5)]
        points[:, 1] += 0.1 * points[:, 0] * (1 - points[:, 0])
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        blocks = [("line3", edges[marks > 0]), ("triangle6", cells)]
        meshio.gmsh.write("curved.msh", meshio.Mesh(points, blocks, cell_data=data), "2.2")

    on_first_rank(write)
    case = (
        f"{PLUGINS / 'partitioned.py'}:Regions",
        table("xyu", 0.05, 0.95),
        {"set": UNIT, "mesh": "curved.msh"},
    )
    compare("curved", *case, ranks_per_solve=WORLD.size)


def check_a_whole_fit():
    """With its remeshing, and the study of the mesh's error."""
    sites = table("xy", -5, 5, count=150)
    data = physmle.simulate("adr", sites, set=UNIT | {"length": 2}, cell_size=0.6).to_frame()
    alone = physmle.fit("adr", data, cell_size=0.6, engine="dense", comm=MPI.COMM_SELF)
    shared = physmle.fit("adr", data, cell_size=0.6, engine="dense", ranks_per_solve=WORLD.size, loo=True)
    for name in alone.free:
        ours, theirs = shared.parameters[name], alone.parameters[name]
        assert abs(ours.value - theirs.value) < 0.02 * theirs.stderr
        assert ours.mesh_error == pytest.approx(theirs.mesh_error, abs=0.05 * theirs.stderr)


def check_bad_input():
    on_first_rank(lambda: write_mesh("square.msh", tagged_square()))
    own = f"{PLUGINS / 'partitioned.py'}:"
    keywords = {"set": UNIT, "mesh": "square.msh", "ranks_per_solve": WORLD.size, "engine": "dense"}
    outside = table("xyu")
    outside.loc[6, "x"] = 1.5
    on_first_rank(lambda: write_mesh("plain.msh", unit_box(2, 8)))
    on_first_rank(lambda: write_mesh("tiny.msh", unit_box(2, 1)))
    for model, data, changes, cause in [
        (own + "LocalArea", table("xyu"), {}, "only its part"),
        (own + "LocalMean", table("xyu"), {}, "only its part"),
        (own + "WholeArea", outside, {}, "row 7: the site lies outside"),
        (own + "WholeArea", table("xyu"), {"field_mesh": "tiny.msh"}, "too few cells"),
        (own + "Regions", table("xyu"), {"mesh": "plain.msh"}, "region tag"),
    ]:
        with pytest.raises(physmle.InputError, match=cause):
            physmle.evaluate(model, data, **keywords | changes)


def check_failure_of_one_rank():
    failures._GROUP_PATIENCE = 1
    physmle.evaluate(
        f"{PLUGINS / 'partitioned.py'}:FailsAlone", table("xyu"), ranks_per_solve=2, engine="dense"
    )


def check_long_messages():
    """With a limit of a few numbers, every message goes in pieces."""
    transfers.LONGEST = 7
    team = whole_job()
    block = np.random.default_rng(0).random((41, 10))
    bounds = np.arange(team.size + 1) * len(block) // team.size
    own = block[bounds[team.rank] : bounds[team.rank + 1]]
    assert np.array_equal(team.stack(own), block) and np.allclose(team.sum(block), team.size * block)
    assert np.array_equal(team.once(lambda: block), block)
    for share in (0, 0.3, 0.5, 1):
        assert team.quantile(own.ravel(), share) == pytest.approx(np.quantile(block, share), rel=1e-15)
    for size in (1, *groupings()):
        team.ranks_per_solve = size
        back = np.empty(own.shape)
        team.to_rows(2 * team.to_columns(own, bounds), bounds, back)
        assert np.array_equal(back, 2 * own) and np.array_equal(
            team.map_columns(np.sqrt, block), np.sqrt(block)
        )


if __name__ == "__main__":
    whole_job()  # from here on, a failure on one rank ends the job
    for check in sys.argv[1:]:
        globals()[f"check_{check}"]()
