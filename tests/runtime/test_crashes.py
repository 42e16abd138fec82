"""A damaged cache is rebuilt, and SIGTERM ends a command without a crash."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import DATA

EVALUATE = [sys.executable, "-m", "physmle", "evaluate", "matern", DATA / "adr.csv", "--cell-size", "2"]


@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt(tmp_path):
    cache = tmp_path / "cache"  # its folder `physmle` must not hide the package
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "CFLAGS": "-O0"}

    def loglik():
        done = subprocess.run(
            [*EVALUATE, "--json"], capture_output=True, text=True, env=environment, timeout=200
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["loglik"]

    expected = loglik()
    libraries = sorted(cache.glob("*/*.so"))
    assert {library.parent.name for library in libraries} == {"fenics", "physmle"}
    shares = np.random.default_rng(0).uniform(0.1, 0.9, len(libraries))
    shares[0] = 0
    for library, share in zip(libraries, shares, strict=True):
        os.truncate(library, int(share * library.stat().st_size))
    assert loglik() == pytest.approx(expected)


@pytest.mark.slow
def test_sigterm_outside_a_search_ends_quietly():
    Path("stopped.py").write_text(
        "import os, signal, time, physmle\n"
        "class Stopped(physmle.Model):\n"
        "    def outputs(self, mesh):\n"
        "        os.kill(os.getpid(), signal.SIGTERM)\n"
        "        time.sleep(30)\n"
    )
    command = [word if word != "matern" else "stopped.py" for word in EVALUATE]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr) == (128 + signal.SIGTERM, "")
