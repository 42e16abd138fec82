"""Compiles forms, and assembles them into numpy and scipy arrays."""

import fcntl
import re
import shutil
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from physmle._fem.geometry.form_cache import remove_damaged_forms
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array, SparseMatrix


def compiled(compiler: Callable[..., Any], *arguments: Any) -> Any:
    """Returns `compiler(*arguments)`, and lets only one process compile at a time.

    The compiler must not communicate: `fem.form` on a serial mesh is an example. Every rank compiles for
    itself, into one shared cache. Without the file lock, FFCx would make all ranks but one give up after ten
    seconds, and would time out on every later run once a compilation has been killed.

    Raises:
        InputError: If the cache cannot be written, or the compilation fails.
    """
    cache = Path(dolfinx.jit.get_options()["cache_dir"])
    try:
        cache.mkdir(parents=True, exist_ok=True)
        lock = (cache / "physmle.lock").open("a")
    except OSError as error:
        raise InputError(
            f"cannot write the form cache ({error}); set XDG_CACHE_HOME to a folder of yours"
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            is_locked = True
        except OSError:  # some network file systems have no locks
            is_locked = False
        remove_damaged_forms(cache)
        try:
            return compiler(*arguments)
        except Exception as error:
            if isinstance(error, TimeoutError) and not is_locked:
                # Another process may still be at work on it.
                with tempfile.TemporaryDirectory() as private_cache:
                    return compiler(*arguments, jit_options={"cache_dir": private_cache})
            if isinstance(error, TimeoutError) and (stale := re.search(r"remove (.*\.c)\)", str(error))):
                Path(stale[1]).unlink(missing_ok=True)
                return compiler(*arguments)
            if not any(map(shutil.which, ["cc", *(sysconfig.get_config_var("CC") or "").split()[:1]])):
                raise InputError("FEniCSx needs a C compiler to compile forms; install gcc") from None
            raise InputError(f"FEniCSx cannot compile a form: {type(error).__name__}: {error}") from error


class Assembler:
    """A scalar, linear or bilinear form, compiled once and assembled at its coefficients' current values.

    On a distributed mesh, each rank assembles its cells alone, with rows and columns for its ghosts too. The
    global vector or matrix is the sum of the ranks' parts (see `Ownership`). The constructor is then
    collective.
    """

    def __init__(self, form: ufl.Form) -> None:
        self._is_distributed = form.ufl_domains()[0].ufl_cargo().comm.size > 1
        if self._is_distributed:  # a rank must not hold the lock while it waits for the others
            compiled(fem.compile_form, MPI.COMM_SELF, form)
            self._form = fem.form(form)
        else:
            self._form = compiled(fem.form, form)
        self._storage: PETSc.Mat | None = None
        self._functions = form.coefficients()
        self._constants = form.constants()
        # The values of the coefficients and constants at the last assembly, and the matrix that they gave.
        self._cached: tuple[list[Array], SparseMatrix] | None = None

    def scalar(self) -> float:
        """Assembles a form that has no test function, over this rank's cells."""
        return float(fem.assemble_scalar(self._form))

    def vector(self) -> Array:
        """Assembles the linear form into a new array, with entries for this rank's ghosts too."""
        values = np.zeros(local_size(self._form.function_spaces[0]))
        fem.assemble_vector(values, self._form)
        return values

    def matrix(self) -> SparseMatrix:
        """Returns the matrix of the bilinear form, as a new sparse array.

        It is assembled again only if a coefficient or a constant has changed since the last call. Few do from
        one time step to the next.
        """
        inputs = [function.x.array for function in self._functions] + [
            constant.value for constant in self._constants
        ]
        if self._cached is None or not all(map(np.array_equal, inputs, self._cached[0])):
            self._cached = [np.array(values) for values in inputs], self._assemble_matrix()
        return self._cached[1].copy()

    def _assemble_matrix(self) -> SparseMatrix:
        # dolfinx's own matrices cannot couple a vector space to a scalar one; PETSc's can.
        if self._storage is None:
            self._storage = (
                self._create_local_matrix()
                if self._is_distributed
                else dolfinx.fem.petsc.create_matrix(self._form)
            )
        self._storage.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._storage, self._form).assemble()
        return scipy.sparse.csr_array(self._storage.getValuesCSR()[::-1], shape=self._storage.getSize())

    def _create_local_matrix(self) -> PETSc.Mat:
        """Allocates a serial PETSc matrix for this rank's degrees of freedom, ghosts included."""
        spaces = self._form.function_spaces
        shape = [local_size(space) for space in spaces]
        block_sizes = [space.dofmap.index_map_bs for space in spaces]
        row_lengths = np.diff(fem.create_matrix(self._form).indptr) * block_sizes[1]
        nonzeros_per_row = np.minimum(np.repeat(row_lengths, block_sizes[0]), shape[1]).astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ(shape, block_sizes, nnz=nonzeros_per_row, comm=PETSc.COMM_SELF)
        matrix.setLGMap(
            *(
                PETSc.LGMap().create(np.arange(size // block, dtype=PETSc.IntType), block, PETSc.COMM_SELF)
                for size, block in zip(shape, block_sizes, strict=True)
            )
        )
        return matrix


def local_size(space: fem.FunctionSpace) -> int:
    """Returns the number of this rank's degrees of freedom in a space, ghosts included."""
    index_map = space.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
