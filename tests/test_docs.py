"""The manual's code runs as printed."""

import os
import re
import subprocess
from pathlib import Path

import physmle
from support import BIN, ROOT, run


def blocks(page):
    return re.findall(
        r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', (ROOT / page).read_text(), re.MULTILINE | re.DOTALL
    )


def test_the_tutorial(tmp_path):
    # pip is told to install beside the test, and to fetch nothing.
    site = str(tmp_path / "site" / "packages")
    pip = {"PIP_TARGET": site, "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PYTHONPATH": site}
    environment = (
        os.environ | pip | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "XDG_DATA_HOME": str(tmp_path)}
    )
    output = ""
    for language, title, code in blocks("docs/writing-a-model.md"):
        if language != "sh":
            Path(title).write_text(code)
            continue
        done = subprocess.run(
            ["bash", "-ec", code],
            env=environment,
            capture_output=True,
            text=True,
            timeout=300,
            stdin=subprocess.DEVNULL,
        )
        assert done.returncode == 0, done.stderr
        output += done.stdout
    conductivity = physmle.load("fit.json").parameters["conductivity"]
    assert abs(conductivity.value - 0.02) < 3 * conductivity.stderr < 0.01
    assert all(
        each in output for each in ("plate      A plate", "plate: converged", "Exponential: converged")
    )


def test_the_readme_s_example():
    (code,) = (code for language, _, code in blocks("README.md") if language == "python")
    done = run(1, "-c", code)
    assert done.returncode == 0, done.stderr
    assert "converged" in done.stdout and Path("map.nc").exists()
