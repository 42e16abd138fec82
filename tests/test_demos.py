import re
from pathlib import Path

import pytest

from support import ROOT, run


@pytest.mark.parametrize(("name", "sites"), [("wind", 16), ("adr", 32), ("darcy", 300), ("plume", 25)])
def test_a_demo_recovers_the_truth(name, sites):
    done = run(2, ROOT / "demos" / f"{name}.py", "--sites", sites)
    assert done.returncode == 0, done.stderr
    rows = re.findall(
        r"^\w+ +(\S+) +(\S+)   (\S+) to (\S+)$", done.stdout.partition("truth")[2], re.MULTILINE
    )
    assert len(rows) >= 2 and Path(f"{name}.png").stat().st_size > 10_000
    for truth, estimate, low, high in (map(float, row) for row in rows):
        assert abs(truth - estimate) < high - low


def test_the_paper_s_studies_run_and_resume():
    first = run(1, ROOT / "benchmarks" / "paper.py", "--quick")
    assert first.returncode == 0, first.stderr
    assert first.stdout.count("**") >= 2 * 14, "every printed figure at n = 512 is met"
    assert len(list(Path("paper-results/quick").glob("*.svg"))) == 4
    assert run(1, ROOT / "benchmarks" / "paper.py", "--quick", "--finished").stdout == first.stdout
