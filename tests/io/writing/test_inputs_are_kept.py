"""No output of any command replaces a file that the command reads."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import physmle
from physmle._io.writing.files import check_target
from support import Kernel, kernel_data, unit_box, write_mesh

PLUGIN = """
import physmle

class Known(physmle.Model):
    depth = physmle.Input("depth.csv")
    domain = "domain.msh"
    observed = ("value",)

    def outputs(self, mesh):
        return {"value": self.depth + physmle.matern_field(mesh, sigma=1, length=0.3)}
"""
INPUTS = ["known.py", "data.csv", "depth.csv", "domain.msh"]
OUTPUTS = [("simulate", "--out"), ("fit", "--checkpoint")]
OUTPUTS += [
    (command, flag) for command in ("fit", "evaluate") for flag in ("--out", "--report", "--residuals")
]


@pytest.fixture
def files():
    """Writes the inputs, and returns their contents."""
    Path("known.py").write_text(PLUGIN)
    points, values = kernel_data(12)
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values}).to_csv("data.csv", index=False)
    Path("depth.csv").write_text("x,y,depth\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n")
    write_mesh("domain.msh", unit_box(2, 4))
    xr.Dataset({"dem": (("y", "x"), np.eye(2))}, {"x": [0, 1.0], "y": [0, 1.0]}).to_netcdf("dem.nc")
    return {name: Path(name).read_bytes() for name in [*INPUTS, "dem.nc"]}


@pytest.mark.slow
@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(OUTPUTS),
    st.sampled_from([*INPUTS, "dem.nc"]),
    st.sampled_from([None, os.link, os.symlink]),
)
def test_no_flag_overwrites_an_input_under_any_name(files, cli, output, name, link):
    command, flag = output
    if command == "simulate" and not (link and name != "dem.nc"):  # it has no covariates, and writes tables
        name = "depth.csv"
    Path("alias.csv").unlink(missing_ok=True)
    if link:
        link(name, "alias.csv")
    covariates = [] if command == "simulate" else ["--covariates", "dem.nc"]
    status, printed, errors = cli(
        command, "known.py", "data.csv", *covariates, flag, "alias.csv" if link else name
    )
    assert status == 2 and "is also an input" in errors and not printed
    assert {name: Path(name).read_bytes() for name in files} == files


@pytest.mark.slow
def test_results_in_python_know_all_that_was_read(files):
    fit = physmle.evaluate("known.py", "data.csv", covariates="dem.nc", order=0)
    for name in files:
        for write in (fit.save, fit.predict(grid=2).to_csv):
            with pytest.raises(physmle.InputError, match="is also an input"):
                write(name)


@pytest.mark.parametrize(
    ("read", "part"),
    [("a.shp", "a.dbf"), ("a.tif", "a.tfw"), ("a.xdmf", "nodes.h5"), ("a.json", "a-mesh-1f.h5")],
)
def test_the_other_parts_of_an_input_are_kept_too(read, part):
    Path(read).write_text('<DataItem Dimensions="3 2" Format="HDF">nodes.h5:/Mesh/geometry</DataItem>')
    Path(part).touch()
    Path("other.h5").touch()
    check_target("other.h5", [read])
    with pytest.raises(physmle.InputError, match="is also an input"):
        check_target(part, [read])


def test_a_checkpoint_that_is_a_pipe_is_refused():
    os.mkfifo("steps")
    with pytest.raises(physmle.InputError, match="steps is a pipe"):
        physmle.fit(Kernel, kernel_data(20), checkpoint="steps")
