"""Compiles the C kernels for the processor at hand, once, and calls them.

FEniCSx needs a C compiler anyway. Compiling here, and not when the package is built, gives each machine
its own vector instructions, and keeps one wheel for all of them.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array, SparseMatrix

_SOURCES = Path(__file__).with_name("kernels")
# The first that the compiler takes is used. The last is portable.
# GCC's own tuning for AMD avoids chains of multiply-adds, which is all that these kernels are.
_TUNINGS = ("-march=native -mtune=generic", "-mcpu=native", "")
_FLAGS = "-O3 -std=gnu11 -ffp-contract=fast -fno-math-errno -fPIC -shared"
_BLAS = ("dgemm", "dsymm", "dsyrk", "dtrmm", "dtrsm")
_LAPACK = ("dgetrf", "dpotrf", "dsyconv", "dsytrf", "dtrtri")


class Struct(ctypes.Structure):
    """The base of the ctypes mirrors of the structs in `kernels.h`.

    A numpy array among the members is stored as a pointer, and is kept alive as long as the struct.
    """

    def __init__(self, **members: Any) -> None:
        self.arrays = members
        super().__init__(
            **{
                name: value.ctypes.data if isinstance(value, np.ndarray) else value
                for name, value in members.items()
            }
        )


def _pointers(names: str) -> list[tuple[str, Any]]:
    return [(name, ctypes.c_void_p) for name in names.split()]


class SparseStruct(Struct):
    _fields_ = _pointers("starts columns values")


class FrontsStruct(Struct):
    _fields_ = [
        ("size", ctypes.c_int64),
        ("count", ctypes.c_int64),
        *_pointers("order position first later_starts later last_child sibling panel_starts update_starts"),
    ]


class FactorStruct(Struct):
    _fields_ = [
        ("kind", ctypes.c_int64),
        *_pointers("lower upper rows columns diagonal coupling"),
        ("log_determinant", ctypes.c_double),
        ("negatives", ctypes.c_int64),
    ]


def sparse_struct(matrix: SparseMatrix) -> SparseStruct:
    """Returns a matrix in CSR form for the kernels.

    The values of a CSR matrix of doubles are not copied, so a kernel can write to them.
    """
    matrix = matrix.tocsr()
    return SparseStruct(
        starts=np.ascontiguousarray(matrix.indptr, np.int64),
        columns=np.ascontiguousarray(matrix.indices, np.int32),
        values=matrix.data if matrix.dtype == bool else np.ascontiguousarray(matrix.data, float),
    )


def call(name: str, *arguments: Array | Struct | int | float) -> int:
    """Calls the C kernel `name`, and returns its integer result, which means nothing for a void kernel.

    Integers go as int64_t, floats as double, and arrays and structs by address. Nothing checks the types.
    """
    return getattr(_library(), name)(*map(_as_c_argument, arguments))


def empty_block(height: int, width: int) -> Array:
    """Returns an uninitialised C-ordered array of doubles that starts on a cache line.

    A vector load across two cache lines takes twice as long.
    """
    spare = np.empty(height * width + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + height * width].reshape(height, width)


def instructions() -> str:
    """Returns the name of the vector instruction set that the kernels use."""
    return _library().instructions().decode()


def _as_c_argument(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, Struct):
        return ctypes.byref(argument)
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int64(int(argument))


@functools.cache
def _library() -> ctypes.CDLL:
    """Returns the library of kernels, bound to scipy's BLAS and LAPACK. It is compiled unless cached."""
    sources = sorted(_SOURCES.glob("*.[ch]"))
    digest = hashlib.sha256(f"{_processor_signature()} {_FLAGS} {os.environ.get('CFLAGS')}".encode())
    for source in sources:
        digest.update(source.read_bytes())
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "physmle"
    stem = cache / f"kernels-{digest.hexdigest()[:16]}"
    library = _load_cached(stem) or _compile_and_load([path for path in sources if path.suffix == ".c"], stem)
    library.instructions.restype = ctypes.c_char_p
    library.find_fronts.restype = library.place_updates.restype = ctypes.c_int64
    routines = [_address(cython_blas, name) for name in _BLAS] + [
        _address(cython_lapack, name) for name in _LAPACK
    ]
    library.use_blas((ctypes.c_void_p * len(routines))(*routines))
    return library


def _load_cached(stem: Path) -> ctypes.CDLL | None:
    """Returns the cached library whose path starts with `stem`, or None. A damaged one is deleted.

    Loading a library that is cut short kills the process, so its name holds a checksum to be tested first.
    """
    with contextlib.suppress(OSError):
        for path in stem.parent.glob(f"{stem.name}-*.so"):
            if path == _with_checksum(stem, path):
                return ctypes.CDLL(str(path))
            path.unlink()
    return None


def _with_checksum(stem: Path, library: Path) -> Path:
    """Returns the path under which a compiled library is cached."""
    return stem.with_name(f"{stem.name}-{hashlib.sha256(library.read_bytes()).hexdigest()[:16]}.so")


def _compile_and_load(sources: list[Path], stem: Path) -> ctypes.CDLL:
    """Compiles the sources, returns the loaded library, and caches it under `stem` if that is writable.

    Processes that compile at once each make their own file, and that of the last to finish stays.
    """
    folder = None
    with contextlib.suppress(OSError):
        stem.parent.mkdir(parents=True, exist_ok=True)
        folder = stem.parent if os.access(stem.parent, os.W_OK) else None
    compilers = filter(None, [os.environ.get("CC"), "cc", sysconfig.get_config_var("CC")])
    reason = ""
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
        path = Path(scratch) / f"{stem.name}.so"
        for command in [f"{compiler} {_FLAGS} {tuning}" for compiler in compilers for tuning in _TUNINGS]:
            words = [*shlex.split(f"{command} {os.environ.get('CFLAGS', '')}"), *map(str, sources)]
            try:
                subprocess.run([*words, "-o", str(path), "-lm"], check=True, capture_output=True, text=True)
                library = ctypes.CDLL(str(path))
            except (OSError, subprocess.CalledProcessError) as error:
                reason = reason or (getattr(error, "stderr", None) or str(error)).strip()[:200]
                continue
            with contextlib.suppress(OSError):
                path.replace(_with_checksum(stem, path))
            return library
    raise InputError(f"physmle needs a C compiler, as FEniCSx does; install gcc ({reason})")


def _processor_signature() -> str:
    """Returns text that identifies the processor's instruction set: its flags, or else the host's name.

    It is part of the cache key, since machines that share a cache may differ in their instructions.
    """
    with contextlib.suppress(OSError, IndexError):
        return re.findall(r"(?m)^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text())[0]
    return f"{platform.machine()} {platform.node()}"


def _address(module: Any, name: str) -> int:
    """Returns the address of a BLAS or LAPACK routine that a scipy module exports for Cython."""
    capsule = module.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return get_pointer(capsule, get_name(capsule))
