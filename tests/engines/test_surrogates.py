"""The paper's own algorithms: fixed rank, spikes, the exact information and BFGS."""

import json

import numpy as np
import pytest

import oracle
import physmle
from support import Kernel, kernel, kernel_data, reference, run

VALUES = {"sigma": 1.1, "length": 0.15, "noise": 0.4}
SURROGATES = [{"rank": 24}, {"engine": "spiked", "rank": 60}]


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("how", SURROGATES, ids=str)
def test_the_score_is_the_gradient_of_the_approximate_likelihood(how, reml):
    data, keywords = kernel_data(555), {"reml": reml, "mean": "linear"}
    ours = physmle.evaluate(Kernel, data, set=VALUES, order=1, **keywords, **how)
    exact = physmle.evaluate(Kernel, data, set=VALUES, order=1, engine="dense", **keywords)

    def height(name, step):
        return physmle.evaluate(
            Kernel, data, set=VALUES | {name: VALUES[name] + step}, order=0, **keywords, **how
        ).loglik

    differences = np.array([(height(name, 2e-6) - height(name, -2e-6)) / 4e-6 for name in VALUES])
    assert np.abs(ours.score - differences).max() < 1e-6 * np.abs(differences).max()
    assert np.abs(exact.score - differences).max() > 1e-3 * np.abs(differences).max()
    assert 0.01 < abs(ours.loglik - exact.loglik) < ours.loglik_error
    assert not ours.converged and "Raise `rank`" in ours.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"rank": 40, "fisher": "exact"}, {"engine": "spiked"}], ids=str)
def test_blocks_of_lower_rank_give_exact_results(how):
    """On a line the blocks have rank two; and ten distinct sites give a signal of rank ten."""
    points, values = kernel_data(600, dimension=1)
    data = (points if "rank" in how else np.round(points, 1), values)
    ours, exact = (physmle.evaluate(Kernel, data, set=VALUES, **each) for each in (how, {"engine": "dense"}))
    assert ours.converged and ours.loglik == pytest.approx(exact.loglik, abs=1e-7)
    assert np.allclose(ours.score, exact.score, rtol=1e-7) and np.allclose(ours.fisher, exact.fisher)


def test_the_spiked_likelihood_is_that_of_the_largest_eigenvalues():
    points, values = kernel_data(300, length=0.5)
    given = {"sigma": 1, "length": 0.5, "noise": 0.3}
    ours = physmle.evaluate(Kernel, (points, values), set=given, engine="spiked", rank=150, mean="none")
    spikes, axes = np.linalg.eigh(kernel(points, points, 1, 0.5))
    variances = 0.09 + spikes * (np.arange(300) >= 150)
    best = -np.sum(np.log(2 * np.pi * variances) + (axes.T @ values) ** 2 / variances) / 2
    assert ours.loglik == pytest.approx(best, abs=0.02)
    assert physmle.evaluate(Kernel, kernel_data(600), engine="spiked", order=0).ranks == [526]


def test_lost_definiteness_is_said(cli):
    status, _, errors = cli(*reference("wind")[1], "--rank", 2)
    assert status == 1 and "at rank 2 the HODLR matrix is not positive definite" in errors


@pytest.mark.parametrize("flags", ["--rank 0", "--rank 9 --engine dense", "--fisher exact --engine sparse"])
def test_flags_that_cannot_be_met_are_refused(cli, flags):
    status, _, errors = cli(*reference("wind")[1], *flags.split())
    assert status == 2 and flags.split()[0][2:] in errors


SCRIPT = """
import sys
from physmle._cli import main
for number, flags in enumerate([sys.argv[1], "--rank 40"]):
    main([*sys.argv[2:], *flags.split(), "--out", f"{number}.json"])
"""
EXACT_WAYS = {
    1: "--engine hodlr --tol 1e-6 --fisher exact",
    2: "--engine spiked --rank 700",
    3: "--rank 200 --fisher exact",
}


@pytest.mark.slow
def test_the_reference_on_any_number_of_ranks(tmp_path):
    expected, arguments = reference("adr")
    rough = []
    for ranks, way in EXACT_WAYS.items():
        done = run(ranks, "-c", SCRIPT, way, *arguments)
        assert done.returncode == 0, done.stderr
        exact, low_rank = (json.loads((tmp_path / f"{number}.json").read_text()) for number in range(2))
        rough.append([low_rank["loglik"], *low_rank["score"]])
        assert exact["loglik"] == pytest.approx(expected["loglik"], abs=1e-6)
        assert oracle.score_error(exact["score"], expected["score"], expected["fisher"]) < 1e-5
        assert oracle.information_error(exact["fisher"], expected["fisher"]) < 1e-5
    assert np.allclose(rough, rough[0], rtol=1e-7) and abs(rough[0][0] - expected["loglik"]) > 1e-5


@pytest.mark.parametrize(
    "how",
    [
        {"engine": "dense"},
        pytest.param({"engine": "hodlr"}, marks=pytest.mark.slow),
        pytest.param({"rank": 100}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_bfgs_finds_the_same_maximum(how):
    data, start = kernel_data(400), {"sigma": 3, "length": 0.5, "noise": 1}
    expected = physmle.fit(Kernel, data, engine="dense")
    fit = physmle.fit(Kernel, data, set=start, optimizer="bfgs", **how)
    assert fit.converged and fit.steps > 5
    for name, each in expected.parameters.items():
        assert abs(fit.parameters[name].value - each.value) < 0.03 * each.stderr
    fit.save("fit.json")
    means = [physmle.predict(each, grid=4, model=Kernel)["value_mean"] for each in ("fit.json", expected)]
    assert np.allclose(*means, atol=5e-3)
