"""Spare threads spin against the other ranks, which can slow a solve a hundred times."""

import json
from ctypes.util import find_library

import pytest

from support import run

SCRIPT = """
import ctypes, json, sys
from threadpoolctl import threadpool_info
from physmle._api.context import public_call
from physmle._runtime.team import ALONE

def threads():
    return [(each["user_api"], each["num_threads"]) for each in threadpool_info()]

with public_call(ALONE):
    ctypes.CDLL(sys.argv[1])  # as a PETSc that is built with OpenMP does
    import physmle._fem
    first = threads()
between = threads()
with public_call(ALONE):
    print(json.dumps([first, between, threads()]))
"""


def test_thread_pools_that_come_with_petsc_are_limited_for_the_call():
    library = find_library("gomp") or pytest.skip("there is no GNU OpenMP")
    done = run(1, "-c", SCRIPT, library, env={"OMP_NUM_THREADS": "2"})
    assert done.returncode == 0, done.stderr
    first, between, second = json.loads(done.stdout)
    assert {count for _, count in first + second} == {1}
    assert {count for kind, count in between if kind == "openmp"} == {2}
