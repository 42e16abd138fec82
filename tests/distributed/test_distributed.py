from pathlib import Path

import pytest

from support import run

pytestmark = pytest.mark.slow

CASES = Path(__file__).with_name("cases.py")


@pytest.mark.parametrize(
    ("ranks", "checks"),
    [
        (1, "long_messages"),
        (2, "plugins second_order_cells bad_input"),
        (2, "iterative_solvers draws a_whole_fit"),
        (3, "built_in_models long_messages"),
        (4, "files long_messages"),
    ],
)
def test_a_distributed_mesh_gives_the_results_of_one_rank(ranks, checks):
    done = run(ranks, CASES, *checks.split(), timeout=600)
    assert done.returncode == 0, done.stderr


def test_a_rank_that_fails_alone_ends_the_job_with_its_message():
    done = run(2, CASES, "failure_of_one_rank", timeout=90)
    assert done.returncode and "this host has no such file" in done.stderr and "Traceback" not in done.stderr
