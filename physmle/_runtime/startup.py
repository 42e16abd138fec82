"""Starts MPI and FEniCSx, in the order that their builds need. Both are optional."""

import importlib
import os
from functools import cache
from importlib.util import find_spec
from typing import Any

from physmle._messages.errors import InputError
from physmle._runtime.signals import reclaim_from_petsc

_ROUTES = """FEniCSx (dolfinx with petsc4py) is needed for this model. Routes:
  pip      pip install dolfinx-solver-real==0.11.0.post0     (Linux x86-64, Python 3.12 or later)
  conda    conda install -c conda-forge fenics-dolfinx mpich
  Debian   apt install python3-dolfinx-real                  (Debian 13)
  cluster  spack install py-fenics-dolfinx
A physmle.BlackBox model needs none of them."""
# Where Open MPI, MPICH and its relatives, MVAPICH and Slurm's srun put the number of processes.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def prepare_wheel() -> None:
    """Imports `dolfinx_solver`, if it is installed, after setting the environment that its MPI needs.

    The dolfinx wheel on PyPI can be imported only after that package has started MPI.
    """
    if find_spec("dolfinx_solver"):
        # The wheel's UCX probes network devices at start-up, which fails on some hosts. On a
        # cluster the fast network is wanted, so the choice stays with the site.
        if not {"SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"} & set(os.environ):
            os.environ.setdefault("UCX_TLS", "self,sm,tcp")
            # Between hosts, MUMPS's shared solves hang over UCX's TCP, and run over libfabric's.
            if os.environ.get("MPI_LOCALNRANKS") not in (None, os.environ.get("PMI_SIZE")):
                os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
        # Under Open MPI's launcher its MPICH would abort, before `require_one_job` could say why.
        if "OMPI_COMM_WORLD_SIZE" in os.environ:
            for name in [key for key in os.environ if key.startswith("PMIX_")]:
                del os.environ[name]
        importlib.import_module("dolfinx_solver")


@cache
def mpi() -> Any:
    """Returns the module `mpi4py.MPI`, or None where it is not installed."""
    return importlib.import_module("mpi4py.MPI") if find_spec("mpi4py") else None


def job_size() -> int:
    """Returns the number of ranks that were started together, which is 1 without mpi4py."""
    return mpi().COMM_WORLD.size if mpi() else 1


def require_one_job() -> None:
    """Raises an InputError if a launcher started several copies of this process that MPI did not join."""
    if job_size() > 1 or os.environ.get("PHYSMLE_LONE_COPIES"):
        return
    for name in _LAUNCHER_SIZES:
        if (count := os.environ.get(name, "")).isdecimal() and int(count) > 1:
            cause = f"the launcher is not that of {_mpi_version()}" if mpi() else "mpi4py is not installed"
            raise InputError(
                f"this is one of {count} lone copies ({name}), which would overwrite one another's output: "
                f"{cause}. Use the mpirun that came with FEniCSx, or choose the MPI plugin of srun; or set "
                "PHYSMLE_LONE_COPIES=1 if separate copies are meant"
            )


def require_fenics() -> None:
    """Imports dolfinx and petsc4py, or raises an InputError if they are missing or PETSc is not real64."""
    try:
        importlib.import_module("dolfinx")
        petsc = importlib.import_module("petsc4py.PETSc")
    except ImportError as error:
        raise InputError(f"{error}. {_ROUTES}") from None
    reclaim_from_petsc()
    if petsc.ScalarType.__name__ != "float64":
        raise InputError(f"this PETSc computes in {petsc.ScalarType.__name__}; physmle needs a real64 build")


def versions() -> str:
    """Returns the versions of physmle and of the libraries that decide its speed, one to a line."""
    import scipy.linalg  # noqa: F401 - loads the BLAS that is to be named
    from threadpoolctl import threadpool_info

    lines = [f"physmle {importlib.import_module('physmle').__version__}"]
    for title, module in (("dolfinx", "dolfinx"), ("PETSc", "petsc4py")):
        version = importlib.import_module(module).__version__ if find_spec(module) else "not installed"
        lines.append(f"{title} {version}")
    lines.append(f"MPI {_mpi_version() if mpi() else 'not installed'}")
    libraries = {
        f"{library['internal_api']} {library['version']}"
        for library in threadpool_info()
        if library["user_api"] == "blas"
    }
    return "\n".join([*lines, f"BLAS {', '.join(sorted(libraries)) or 'unknown'}"])


def _mpi_version() -> str:
    return " ".join(mpi().Get_library_version().splitlines()[0].partition(",")[0].split())
