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
