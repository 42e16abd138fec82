import os
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401 - loads the BLAS libraries whose threads are limited below
from hypothesis import settings
from threadpoolctl import threadpool_limits

import physmle  # noqa: F401 - must come before dolfinx

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Tests run side by side, and idle BLAS threads would spin against each other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)
# So would waiting ranks.
os.environ.update(MPIR_CVAR_CH4_PROGRESS_THROTTLE="1", OMPI_MCA_mpi_yield_when_idle="1")

# The path is resolved here, because each test runs in a scratch folder.
PUBLIC_DATA = Path(os.environ.get("PHYSMLE_DATA") or Path(__file__).parents[2] / "shared" / "data").resolve()
PUBLIC_SUBFOLDERS = ("fields", "meshes", "physics", "wind")


@pytest.fixture(scope="session")
def public():
    """Returns the folder of public data sets: $PHYSMLE_DATA, or else ../shared/data beside the checkout."""
    missing = [name for name in PUBLIC_SUBFOLDERS if not (PUBLIC_DATA / name).is_dir()]
    if missing and os.environ.get("PHYSMLE_DATA"):
        pytest.fail(f"PHYSMLE_DATA names {PUBLIC_DATA}, which lacks {', '.join(missing)}", pytrace=False)
    if missing:
        pytest.skip(f"the public data sets are not in {PUBLIC_DATA}; set PHYSMLE_DATA to their folder")
    return PUBLIC_DATA


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and returns its status, output and errors."""
    from physmle._cli import main

    def run(*arguments):
        status = main([str(each) for each in arguments])
        return status, *capsys.readouterr()

    return run
