"""The paper's accuracy tables: each method against dense algebra, at the start and at the MLE."""

from dataclasses import replace
from typing import Any

import numpy as np

import physmle
from harness import START, Case, header, information_error, row, score_error
from physmle._api.context import public_call
from physmle._engines.interface import Effort
from physmle._inference.likelihood import objective
from physmle._runtime.team import ALONE
from physmle._workflow.preparing import prepare
from physmle._workflow.settings import checked_settings
from reproduction.data import exact_case
from reproduction.ledger import Ledger

METHODS: dict[str, dict[str, Any]] = {
    "rank 128": {"engine": "hodlr", "rank": 128, "fisher": "exact"},
    "spiked": {"engine": "spiked"},
    "default": {"engine": "hodlr"},
    "tight": {"engine": "hodlr", "tol": 1e-7, "fisher": "exact"},
}
# log10 of the errors that the paper prints for its HODLR method, from n = 2^9 up.
PRINTED: dict[tuple[str, str], dict[str, tuple[float, ...]]] = {
    ("wind", "start"): {
        "ε_L": (-6.72, -6.13, -5.82, -3.76, -3.79),
        "ε_S": (-5.71, -4.73, -4.71, -2.07, -2.60),
        "ε_I": (-7.80, -6.07, -5.66, -1.96, -1.85),
    },
    ("wind", "MLE"): {
        "ε_L": (-6.68, -5.40, -6.15, -3.00),
        "ε_I": (-6.47, -5.16, -5.90, -1.83),
        "η_g": (-8.29, -5.15, -5.57, -0.58),
        "η_I": (-5.57, -4.53, -4.86, -0.68),
    },
    ("adr", "start"): {
        "ε_L": (-6.52, -5.62, -5.86, -5.26, -5.35),
        "ε_S": (-4.25, -2.76, -2.68, -2.06, -2.21),
        "ε_I": (-6.10, -5.44, -4.96, -3.88, -2.47),
    },
    ("adr", "MLE"): {
        "ε_L": (-6.64, -5.87, -6.04, -5.54),
        "ε_I": (-6.41, -5.60, -5.38, -4.64),
        "η_g": (-7.21, -5.78, -5.34, -3.89),
        "η_I": (-6.00, -5.33, -5.02, -4.31),
    },
}


def study(ledger: Ledger) -> None:
    powers, sets = ((9,), 1) if ledger.is_quick else (range(9, 14), 5)
    found: dict[tuple[str, str], dict[int, list[Any]]] = {key: {} for key in PRINTED}
    for power in powers:
        for model in START:
            found[model, "start"][power] = ledger.cell(at_start, model, 2**power, sets) or []
        for seed in range(sets):
            for model in START:
                done = ledger.cell(at_maximum, model, 2**power, seed) or []
                found[model, "MLE"].setdefault(power, []).extend(done)
    for (model, point), by_power in found.items():
        print(f"\n### {model}, at the {point}")
        header("n", "data sets", "error", "printed", *METHODS)
        for power, runs in by_power.items():
            for index, name in enumerate(dict.fromkeys([*PRINTED[model, point], "η_g"]) if runs else []):
                printed = PRINTED[model, point].get(name, ())[power - 9 : power - 8]
                cells = [_mean([run[method] for run in runs], name) for method in METHODS]
                place = (2**power, len(runs)) if index == 0 else ("", "")
                row(
                    *place, name, *([f"{figure:.2f}" for figure in printed] or [""]), *_marked(cells, printed)
                )


def at_start(model: str, n: int, sets: int) -> list[dict[str, Any]]:
    return _errors([exact_case(model, n, seed) for seed in range(sets)], START[model])


def at_maximum(model: str, n: int, seed: int) -> list[dict[str, Any]]:
    case = exact_case(model, n, seed)
    fit = physmle.fit(model, case.data, mesh_error="off", set=case.truth, **case.keywords)
    return _errors([case], {name: fit.parameters[name].value for name in fit.free})


def _errors(cases: list[Case], values: dict[str, float]) -> list[dict[str, Any]]:
    errors: list[dict[str, Any]] = [dict.fromkeys(METHODS) for _ in cases]
    exact = _evaluations(cases, values, {"engine": "dense"})
    for method, keywords in METHODS.items():
        try:
            results = _evaluations(cases, values, keywords)
        except physmle.NumericalError:
            continue
        for case_errors, ours, theirs in zip(errors, results, exact, strict=True):
            case_errors[method] = {
                name: float(np.linalg.norm(ours[key] - theirs[key]) / np.linalg.norm(theirs[key]))
                for name, key in (("ε_L", "loglik"), ("ε_S", "score"), ("ε_I", "fisher"))
            } | {"η_g": score_error(ours, theirs), "η_I": information_error(ours, theirs)}
    return errors


def _evaluations(cases: list[Case], values: dict[str, float], how: dict[str, Any]) -> list[dict[str, Any]]:
    """As `evaluate` gives them; but the data sets share their covariance, so it is factored once."""
    settings = checked_settings({**cases[0].keywords, "set": values, **how})
    results = []
    with public_call(ALONE):
        start = prepare(cases[0].model, physmle.read(cases[0].data), settings)
        likelihood = start.problem.likelihood
        names = start.parameters.free_names
        (engine,) = likelihood.engines
        _remember(engine, "factor")
        for index, case in enumerate(cases):
            measured = case.data.to_numpy()[:, 2:].ravel()
            likelihood.observations = replace(start.problem.observations, values=measured)
            at = likelihood.at(start.parameters.values, settings.tol, names)
            if index == 0:
                _remember(at.groups[0].factor, "traces")
            derivatives = objective.derivatives(at, Effort.FULL)
            results.append({"loglik": at.loglik, "score": derivatives.score, "fisher": derivatives.fisher})
    return results


def _remember(owner: Any, method: str) -> None:
    work = getattr(owner, method)
    kept: list[Any] = []

    def first_result(*arguments: Any) -> Any:
        if not kept:
            kept.append(work(*arguments))
        return kept[0]

    setattr(owner, method, first_result)


def _mean(runs: list[Any], name: str) -> float | None:
    return None if None in runs else float(np.log10(max(np.mean([run[name] for run in runs]), 1e-16)))


def _marked(cells: list[float | None], printed: tuple[float, ...]) -> list[str]:
    """In bold: the default if it meets the printed figure, or else the tight run if that does."""
    shown = ["not PD" if cell is None else f"{cell:.2f}" for cell in cells]
    for index, cell in list(enumerate(cells))[2:] if printed else []:
        if cell is not None and cell <= printed[0]:
            shown[index] = f"**{shown[index]}**"
            break
    return shown
