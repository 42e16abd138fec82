from pathlib import Path

import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import oracle
import physmle
from physmle._fem.geometry.domain import Domain
from physmle._mesh import building
from physmle._mesh.mesh import Mesh, refine
from support import ROOT, read_mesh, run, unit_box, write_mesh

ELL = np.array([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], float)


def volume(mesh):
    return Domain(mesh).mass_and_stiffness[0].sum()


def faces(mesh):
    """Each distinct face, and how many cells share it."""
    return np.unique(np.sort(building._faces(mesh.cells)), axis=0, return_counts=True)


@given(st.integers(0, 999), st.integers(1, 40), st.floats(0.01, 0.5), st.floats(0.1, 30))
def test_a_graded_mesh_fills_its_box_and_is_fine_at_the_points(seed, count, cell_size, margin):
    points = np.random.default_rng(seed).uniform(0, 1, (count, 2)) ** 3
    mesh = building.graded(points, points[0], cell_size, margin)
    low, high, (edges, shared) = mesh.points.min(axis=0), mesh.points.max(axis=0), faces(mesh)
    assert np.abs(building._areas(mesh.points, mesh.cells)).sum() == pytest.approx(np.prod(high - low))
    assert (
        ((mesh.points[edges[shared == 1]] == low) | (mesh.points[edges[shared == 1]] == high))
        .any(axis=2)
        .all()
    )
    assert (points - low).min() > 0.999 * margin < (high - points).min()
    assert mesh.cell_size(points) == pytest.approx(cell_size) and len(np.unique(mesh.cells)) == len(
        mesh.points
    )


def test_an_outline_is_filled_exactly():
    mesh = building.polygon(ELL, 0.17)
    edges, shared = faces(mesh)
    assert volume(mesh) == pytest.approx(3) and np.array_equal(
        edges[shared == 1], np.unique(np.sort(mesh.facets), axis=0)
    )


def test_an_outline_is_the_domain_of_a_pde():
    data = np.array([[0.5, 0.5], [1.5, 0.5], [1.5, 1.5]]), np.arange(3.0)
    with pytest.raises(physmle.InputError, match="row 3: the site lies outside"):
        physmle.evaluate("adr", data, outline=ELL, cell_size=0.3)
    found = physmle.evaluate("adr", (data[0][:2], data[1][:2]), outline=ELL, cell_size=0.3).predict(grid=4)
    assert np.array_equal(np.isnan(found["value_mean"]), (found["x"] > 1) & (found["y"] > 1))


SQUARE = [[0, 0], [2, 0], [2, 1], [0, 1]]
CUBE = Mesh(np.array([[*each, z] for z in (0.0, 1.0) for each in SQUARE]), np.arange(8)[None], "hexahedron")


@pytest.mark.parametrize(
    "mesh",
    [*(unit_box(d, 2) for d in (1, 2, 3)), Mesh(np.array(SQUARE, float), np.arange(4)[None], "quad"), CUBE],
)
def test_refinement_keeps_the_volume_and_the_tags(mesh):
    fine = refine(mesh)
    assert len(fine.cells) == 2**mesh.dimension * len(mesh.cells) and volume(fine) == pytest.approx(
        volume(mesh)
    )
    for tag in mesh.facet_names:
        coarse_count, fine_count = (
            len(Domain(each).tagged(mesh.dimension - 1, [tag])) for each in (mesh, fine)
        )
        assert fine_count == 2 ** (mesh.dimension - 1) * coarse_count > 0


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_formats(version, binary):
    mesh = unit_box(2, 3)
    if version == "2.2":
        write_mesh("m.msh", mesh, binary=binary)
    else:
        entities = np.where(mesh.points[:, :1] == 0, [1, 1], [2, 1])
        blocks, tags = (
            [("line", mesh.facets[:3]), ("triangle", mesh.cells)],
            [np.ones(3, int), np.ones(18, int)],
        )
        whole = meshio.Mesh(
            np.pad(mesh.points, ((0, 0), (0, 1))),
            blocks,
            {"gmsh:dim_tags": entities},
            {"gmsh:physical": tags, "gmsh:geometrical": tags},
            {"left": np.array([1, 1])},
        )
        meshio.gmsh.write("m.msh", whole, "4.1", binary)
    found = read_mesh(Path("m.msh"))
    left = found.points[found.facets[found.facet_tags == found.facet_names["left"]]]
    assert np.allclose(found.corners, mesh.corners) and left.shape == (3, 2, 2) and not left[..., 0].any()
    Path("m.msh").write_bytes(Path("m.msh").read_bytes()[:-60])
    with pytest.raises(physmle.InputError, match="cut short"):
        read_mesh(Path("m.msh"))


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("ascii", "\r")]
)
def test_a_gmsh_file_saved_by_an_editor(encoding, newline):
    mesh = unit_box(2, 2)
    text = write_mesh(Path("m.msh"), mesh).read_text()
    Path("m.msh").write_text(text, encoding, newline=newline)
    found = read_mesh(Path("m.msh"))
    assert np.array_equal(found.corners, mesh.corners) and found.facet_names == mesh.facet_names


def test_xdmf_from_dolfinx_with_tags():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    top = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.99)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, top, 7), mesh.geometry)
    found = read_mesh(Path("m.xdmf"))
    assert volume(found) == pytest.approx(1) and found.facet_tags.tolist() == [7] * 3
    assert np.allclose(found.points[found.facets][..., 1], 1)


def test_each_point_has_one_owner_and_the_edge_has_slack():
    mesh = unit_box(2, 4)
    points = np.vstack([mesh.points, mesh.corners.mean(axis=1), [[1 + 1e-12, 0.3]]])
    domain = Domain(mesh)
    matrix = domain.interpolation(points, str)
    assert np.allclose(
        matrix @ np.sin(3 * domain.nodes),
        oracle.P1(mesh.points, mesh.cells).at(points) @ np.sin(3 * mesh.points),
    )
    with pytest.raises(physmle.InputError, match="row 2: the site lies outside the mesh"):
        physmle.evaluate("matern", ([[0.5, 0.5], [1 + 1e-6, 0.3]], [1, 2]), mesh=write_mesh("m.msh", mesh))
    with pytest.raises(physmle.InputError, match="row 1: the difference stencil"):
        physmle.evaluate("wind", ([[0.9, 0.5], [0.5, 0.5]], np.eye(2)), mesh="m.msh", options={"step": 0.2})


def test_the_script_makes_the_packaged_mesh():
    assert run(1, ROOT / "meshes" / "obstacles.py", "made.msh").returncode == 0
    made, kept = read_mesh(Path("made.msh")), read_mesh(ROOT / "meshes" / "obstacles.msh")
    assert np.array_equal(made.corners, kept.corners) and volume(kept) == pytest.approx(8 - 3 * 0.16)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["annulus.msh", "box.msh", "cooks_tri_mesh.xdmf", "quadratic_quad.msh", "square.msh"]
)
def test_public_meshes_fit(public, name):
    path = public / "meshes" / name
    mesh = read_mesh(path)
    points = np.vstack([mesh.corners.mean(axis=1)[:150], mesh.points[:50]])
    data = physmle.simulate("matern", points, mesh=path, set={"length": np.ptp(mesh.points) / 4}).to_frame()
    fit = physmle.fit("matern", data, mesh=path)
    assert fit.converged and fit.parameters["noise"].value == pytest.approx(
        0.2, abs=3 * fit.parameters["noise"].stderr
    )


def test_public_meshes_that_refuse(public):
    with pytest.raises(physmle.InputError, match="mixed cells"):
        read_mesh(public / "meshes" / "mixedtriquad.msh")
    with pytest.raises(physmle.InputError, match="row 2: the site lies outside"):
        physmle.evaluate("matern", ([[0.3, 0], [0.01, 0]], [1, 2]), mesh=public / "meshes" / "annulus.msh")


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 5))
def test_the_parts_of_a_box_make_up_the_whole(sides, ranks):
    box = building.tensor_box(np.zeros(len(sides)), np.array(sides, float), 1)
    whole, parts = box.whole(), [box.part(rank, ranks) for rank in range(ranks)]
    assert np.array_equal(np.vstack([part.points for part in parts]), whole.points)
    assert np.array_equal(np.vstack([part.cells for part in parts]), whole.cells)
    faces, counts = np.unique(np.sort(building._faces(whole.cells)), axis=0, return_counts=True)
    facets = np.vstack([part.tagged_facets[0] for part in parts])
    assert sorted(np.sort(facets).tolist()) == faces[counts == 1].tolist()
    centres = [
        sorted(mesh.corners.mean(axis=1).round(9).tolist()) for mesh in (refine(whole), box.refined().whole())
    ]
    assert centres[0] == centres[1]
