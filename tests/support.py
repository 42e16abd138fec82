"""Ways to run physmle, and small inputs, that tests share."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial.distance import cdist

import physmle
from physmle._mesh import building
from physmle._mesh.reading import open_mesh
from physmle._observations.reading import extraction
from physmle._observations.reading.coordinates import coordinate_names

ROOT = Path(__file__).parents[1]
DATA, PLUGINS = ROOT / "tests" / "data", ROOT / "tests" / "plugins"
BIN = Path(sys.executable).parent


def run(ranks, *arguments, cwd=None, timeout=300, env=None):
    """Python under mpirun."""
    command = [BIN / "mpirun", "-n", str(ranks), sys.executable, *map(str, arguments)]
    folders = filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)} | (env or {})
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
    )


def reference(name):
    """A reference result, and the arguments of its command."""
    expected = json.loads((DATA / f"{name}.json").read_text())
    return expected, [
        str(DATA / each) if (DATA / each).is_file() else each for each in shlex.split(expected["command"])[1:]
    ]


def read_mesh(path):
    return open_mesh(path).whole()


def write_mesh(path, mesh, version="2.2", binary=False):
    facet = {"line": "vertex", "triangle": "line", "tetra": "triangle"}[mesh.cell_type]
    cell_tags = mesh.cell_tags if len(mesh.cell_tags) else np.full(len(mesh.cells), 99)
    blocks, tags = [(mesh.cell_type, mesh.cells)], [cell_tags]
    if len(mesh.facets):
        blocks, tags = [(facet, mesh.facets), *blocks], [mesh.facet_tags, *tags]
    names = {name: np.array([tag, mesh.dimension - 1]) for name, tag in mesh.facet_names.items()}
    names |= {name: np.array([tag, mesh.dimension]) for name, tag in mesh.cell_names.items()}
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension)))
    whole = meshio.Mesh(
        points, blocks, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags}, field_data=names
    )
    meshio.gmsh.write(path, whole, fmt_version=version, binary=binary)
    return path


def unit_box(dimension, cells):
    return building.box(np.zeros(dimension), np.ones(dimension), 1 / cells)


def kernel(a, b, sigma, length):
    """Matérn 3/2."""
    r = cdist(a, b) / length
    return sigma**2 * (1 + r) * np.exp(-r)


class Kernel(physmle.BlackBox):
    sigma = physmle.Parameter(lambda data: data.spread, lower=0)
    length = physmle.Parameter(lambda data: data.length, lower=0)

    def covariance(self, points, block):
        return kernel(points, points, self.sigma, self.length) @ block

    def covariance_derivative(self, points, block, name):
        if name == "sigma":
            return 2 * self.sigma * kernel(points, points, 1, self.length) @ block
        r = cdist(points, points) / self.length
        return (self.sigma**2 / self.length * r**2 * np.exp(-r)) @ block


def kernel_data(n, seed=0, sigma=1.0, length=0.2, noise=0.3, dimension=2):
    generator = np.random.default_rng(seed)
    points = generator.uniform(0, 1, (n, dimension))
    matrix = kernel(points, points, sigma, length) + noise**2 * np.eye(n)
    return points, np.linalg.cholesky(matrix) @ generator.standard_normal(n)


def measured(content, outputs=("value",), dimension=2, **keywords):
    """The measurements in a source, or in a file with this text. Two outputs form a vector."""
    if isinstance(content, bytes) or (isinstance(content, str) and not Path(content[:99]).is_file()):
        Path("d.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        content = "d.csv"
    data = physmle.read(content, **keywords)
    observed = extraction.Observed(outputs, [tuple(outputs)] * (len(outputs) == 2))
    return extraction.measurements(data, coordinate_names(data, dimension), observed)[0]
