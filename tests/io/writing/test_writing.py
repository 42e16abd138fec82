"""A file that cannot be written is refused before the work, and nothing is lost."""

import resource
from pathlib import Path

import pytest
import xarray as xr

import physmle
from physmle._io.writing.files import check_target
from support import Kernel, kernel_data


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        ("maps/", "it is a folder"),
        ("link", "does not exist"),
        ("loop", "cannot write loop"),
        ("kept", "read-only"),
        ("n" * 300, "too long"),
    ],
)
def test_targets_that_are_refused(target, reason):
    Path("link").symlink_to("absent/fit.json")
    Path("loop").symlink_to("loop")
    Path("kept").touch(0o444)
    with pytest.raises(physmle.InputError, match=reason):
        check_target(target)


@pytest.mark.parametrize("name", ["map.csv", "map.nc", "map.vtu"])
def test_a_full_disk_keeps_the_old_file(name):
    prediction = physmle.evaluate(Kernel, kernel_data(20)).predict(grid=25)
    Path(name).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(physmle.InputError, match=f"cannot write {name}"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
        try:
            prediction.save(name)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [(name, "old")]


@pytest.mark.parametrize(
    "where", [{"grid": 3}, {"points": {"x": [0.1, 0.4], "y": [0.2, 0.3], "site": ["a", "bc"]}}]
)
def test_a_netcdf_file_of_draws_holds_the_dataset(where):
    prediction = physmle.evaluate(Kernel, kernel_data(20), order=0).predict(draws=5, **where)
    prediction.save("draws.nc")
    xr.testing.assert_identical(xr.load_dataset("draws.nc"), prediction.to_xarray())
