"""The manual's code runs as printed."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import physmle
from physmle._cli.arguments import _FLAGS
from support import BIN, ROOT

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def follow(page):
    """Saves each titled block, runs the others in turn, and returns what they print."""
    # pip is told to install beside the test, and to fetch nothing.
    site = str(Path("site/packages").resolve())
    paths = os.pathsep.join(filter(None, [site, os.environ.get("PYTHONPATH")]))
    pip = {"PIP_TARGET": site, "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PYTHONPATH": paths}
    environment, output = os.environ | pip | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}, ""
    pattern = r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```'
    shutil.copy(ROOT / "docs" / "survey.csv", ".")
    for language, title, code in re.findall(pattern, (ROOT / page).read_text(), re.MULTILINE | re.DOTALL):
        if language == "text":
            continue
        if title:
            Path(title).write_text(code)
            continue
        command = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}[language]
        done = subprocess.run(
            [*command, code],
            env=environment,
            capture_output=True,
            text=True,
            timeout=300,
            stdin=subprocess.DEVNULL,
        )
        assert done.returncode == 0, done.stderr
        output += done.stdout
    return output


def is_near(path, name, truth):
    estimate = physmle.load(path).parameters[name]
    return abs(estimate.value - truth) < 3 * estimate.stderr < truth


@pytest.mark.slow
def test_the_page_on_writing_a_model():
    output = follow("docs/writing-a-model.md")
    assert is_near("fit.json", "conductivity", 0.02)
    assert all(
        each in output for each in ("plate      A plate", "plate: converged", "Exponential: converged")
    )


def test_the_readme_s_example():
    assert "converged" in follow("README.md") and Path("map.nc").exists()


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows_and_its_notebook_is_the_same(capsys):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)\n```", page, re.MULTILINE | re.DOTALL)
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text())["cells"]
    assert ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"] == blocks
    shutil.copy(ROOT / "docs" / "survey.csv", ".")
    exec("\n".join(blocks), {})
    rows = r"^(?:sigma|length|noise|soil=sand|zinc_ppm_mean) +(\S+)"
    printed, shown = (re.findall(rows, text, re.MULTILINE) for text in (capsys.readouterr().out, page))
    assert len(shown) == 5 and list(map(float, printed)) == pytest.approx(list(map(float, shown)), rel=0.01)
    assert is_near("fit.json", "sigma", 0.6)


@pytest.mark.slow
def test_getting_started():
    output = follow("docs/getting-started.md")
    assert all(
        re.search(rf"^{name} .*\d", output, re.MULTILINE) for name in ("dolfinx", "PETSc", "MPI", "BLAS")
    )
    assert is_near("fit.json", "length", 0.1) and Path("map.png").exists()


@pytest.mark.slow
def test_the_page_on_fields():
    assert "the larger fit adds ratio, angle" in follow("docs/fields.md") and is_near(
        "turned.json", "ratio", 3
    )


@pytest.mark.slow
def test_the_page_on_time():
    assert "kalman engine" in follow("docs/time.md") and is_near("fit.json", "timescale", 4)
    ahead = pd.read_csv("ahead.csv")
    assert np.std((ahead["value"] - ahead["value_mean"]) / ahead["value_sd"]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_page_on_families():
    assert "family: poisson" in follow("docs/families.md") and is_near("fit.json", "length", 0.15)
    assert Path("rates.png").exists() and Path("fit.html").exists()


@pytest.mark.slow
def test_the_page_on_python():
    lines = dict(line.split(": ") for line in follow("docs/python.md").splitlines() if ": " in line)
    fitted, optimised, sampled, spread = (
        float(lines[key]) for key in ("fit", "scipy", "emcee", "bootstrap sd")
    )
    assert optimised == pytest.approx(fitted, rel=0.01) and sampled == pytest.approx(fitted, rel=0.25)
    assert 0 < spread < fitted


@pytest.mark.slow
def test_the_page_on_engines():
    distance = np.abs(np.subtract.outer(*[np.linspace(0, 10, 2000)] * 2))
    matrix = np.exp(-distance) + 0.1 * np.eye(2000)
    exact = np.linalg.slogdet(matrix)[1], np.vdot(np.linalg.inv(matrix), distance * np.exp(-distance))
    *logliks, algebra = follow("docs/engines.md").splitlines()
    assert [float(word) for word in algebra.split()[-2:]] == pytest.approx(exact, rel=1e-6)
    assert len(logliks) == 3 and np.ptp([float(line.split()[5]) for line in logliks]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["your-data", "fitting", "meshes", "prediction", "totals"])
def test_the_output_on_a_page_is_up_to_date(name):
    """This shows only that the page is fresh. `test_manual_numbers.py` checks that its numbers are right."""
    page = f"docs/{name}.md"
    rows = r"^(sigma|length|noise|soil=sand|zinc_ppm_mean|read survey.csv:) +(\S+)"
    shown = re.findall(rows, (ROOT / page).read_text(), re.MULTILINE)
    printed = [row for row in re.findall(rows, follow(page), re.MULTILINE) if row[0] in dict(shown)]
    numbers = [float(number) for _, number in printed[-len(shown) :]]
    assert shown and numbers == pytest.approx([float(number) for _, number in shown], rel=0.01)


def test_the_bibliography_has_just_the_works_that_are_cited():
    files = [path for folder in ("physmle", "models", "demos") for path in (ROOT / folder).rglob("*.[pc]*")]
    texts = [path.read_text() for path in [*files, *PAGES] if path.suffix in (".py", ".c", ".md")]
    cited = {
        key
        for text in texts
        for keys in re.findall(r"cite:[pt][:}]`([\w,]+)`", text)
        for key in keys.split(",")
    }
    assert cited == set(
        re.findall(r"^@\w+\{(\w+),", (ROOT / "docs" / "references.bib").read_text(), re.MULTILINE)
    )


def test_the_manual_names_only_flags_and_files_that_exist():
    flags = {flag.name for group in _FLAGS.values() for flag in group} | {"--help", "--version"}
    for page in PAGES:
        text = page.read_text()
        for command in re.findall(r"physmle (?:fit|evaluate|predict|simulate|check|compare) [^`\n]*", text):
            assert set(re.findall(r"(?<= )--[a-z-]+", command)) <= flags, command
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (page.parent / target).exists(), (page, target)
    reference = re.findall(r":: physmle\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(reference) == sorted(physmle.__all__)
