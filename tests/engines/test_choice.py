"""An engine says why it cannot take a job, why it gave way, and keeps within the memory allowed."""

import ast

import numpy as np
import pytest

import physics_cases
import physmle
from physmle._engines import choice
from physmle._engines.kinds import ENGINE_KINDS
from physmle._engines.sparse.engine import SparseEngine
from physmle._inference.optimise.search import Search
from support import ROOT, Kernel, kernel_data

IN_TIME = {"time": "time", "options": {"in_time": "ar1"}}


@pytest.mark.parametrize(
    ("model", "engine", "keywords", "reason"),
    [
        (Kernel, "kalman", {}, "a black box gives only products"),
        ("matern", "kalman", {}, "it needs a model in time"),
        ("matern", "kalman", IN_TIME | {"until": "end"}, "no measurements over periods"),
        ("darcy", "kalman", IN_TIME | {"linearise": "mode"}, "linearise='mode' rules out"),
        ("plume", "kalman", {"time": "time"}, "equations change from one time step"),
        ("matern", "sparse", {"fix": {"noise": 0}}, "it needs a noise above zero"),
        ("matern", "sparse", {"fisher": "exact"}, "it probes the information"),
        ("matern", "dense", {"rank": 5}, "it has no rank"),
    ],
)
def test_a_refusal_gives_the_true_reason(model, engine, keywords, reason):
    data = physics_cases.rows([0.111, 0.237]).assign(end=0.3)
    data[["x", "y"]] = 0.3 + 0.5 * data[["x", "y"]]
    with pytest.raises(physmle.InputError, match=f"the {engine} engine cannot be used, since .*{reason}"):
        physmle.evaluate(model, data, coords="x, y", values="value", engine=engine, **keywords)


def test_a_fallback_gives_the_error_that_caused_it(monkeypatch):
    def fail(*_):
        raise physmle.NumericalError("the prior has no precision")

    monkeypatch.setattr(choice, "_QUICK", 0)
    monkeypatch.setattr(SparseEngine, "factor", fail)
    fit = physmle.evaluate("matern", kernel_data(600), cell_size=0.2, order=0)
    assert (fit.engine, fit.engine_reason) == (
        "hodlr",
        "the sparse engine failed: the prior has no precision",
    )


@pytest.fixture
def sparse_factors(monkeypatch):
    """Lists the factors that the sparse engine makes, and lets its estimated memory exceed 1 GB."""
    kind = ENGINE_KINDS["sparse"]
    factor = SparseEngine.factor
    made = []
    monkeypatch.setattr(kind, "_model_memory", lambda work: 1.5e9)
    monkeypatch.setattr(SparseEngine, "factor", lambda *given: made.append(1) or factor(*given))
    return made


def test_max_memory_holds_for_predictions_and_cross_validation(sparse_factors):
    keywords = {"cell_size": 0.2, "engine": "dense", "order": 0}
    fit = physmle.evaluate("matern", kernel_data(700), cv="blocks:2", max_memory=1, **keywords)
    limited = fit.predict(grid=20)
    assert fit.cv and not sparse_factors
    assert fit.predict(grid=20, max_memory=4)["value_sd"] == pytest.approx(limited["value_sd"])
    assert sparse_factors
    with pytest.raises(physmle.InputError, match="sparse engine would need .* 1 GB is allowed"):
        fit.predict(grid=20, engine="sparse")


def test_a_mesh_that_did_not_fit_is_forgotten_once_it_is_not_wanted(monkeypatch):
    """Only the first wish for another mesh is made, and it does not fit."""
    better_meshes = Search._better_meshes
    wishes = iter([50.0])

    def wish(search, values):
        return better_meshes(
            search, search._setup.parameters.values | dict(zip(["length"], wishes, strict=False))
        )

    refusals = []
    monkeypatch.setattr(Search, "_better_meshes", wish)
    monkeypatch.setattr(Search, "_fits_in_memory", lambda *_: refusals.append(1) or False)
    fit = physmle.fit("matern", kernel_data(60), mesh_error="off")
    assert refusals and not any("memory" in text for text in fit.warnings)


def test_no_code_outside_the_engines_names_one():
    for path in (ROOT / "physmle").rglob("*.py"):
        if "_engines" not in path.parts:
            nodes = ast.walk(ast.parse(path.read_text()))
            tests = [node for node in nodes if isinstance(node, ast.Compare | ast.Match | ast.Subscript)]
            constants = [
                part.value for test in tests for part in ast.walk(test) if isinstance(part, ast.Constant)
            ]
            assert not np.isin(list(ENGINE_KINDS), list(map(str, constants))).any(), path
