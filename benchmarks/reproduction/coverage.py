"""How often 95% intervals hold the truth, for data simulated from the fitted model itself."""

import numpy as np
import xarray as xr

import physmle
from harness import START, TRUTH, header, row
from physmle._inference.prediction.predictive import Z_95
from reproduction.ledger import Ledger

_SIDE = 26
_NOISE = {"wind": 0.3, "adr": 0.3}


def study(ledger: Ledger) -> None:
    header("model", "intervals", "data sets", "covered")
    for model, truth in TRUTH.items():
        for kind in ("Wald", "profile"):
            cells = [ledger.cell(covered, model, kind, seed) for seed in range(1 if ledger.is_quick else 200)]
            if not (done := [cell for cell in cells if cell]):
                break
            shares = {name: 100 * float(np.mean([outcome[name] for outcome in done])) for name in truth}
            row(model, kind, len(done), ", ".join(f"{name} {share:.1f}%" for name, share in shares.items()))
            if ledger.is_quick or all(91 <= share <= 99 for share in shares.values()):
                break


def covered(model: str, kind: str, seed: int) -> dict[str, bool]:
    """A parameter that gets no Wald interval counts as missed.

    The profile interval holds the truth if holding it there costs under 1.92 in the log-likelihood,
    which takes one further fit and not the five that would find the interval's ends.
    """
    axis = np.linspace(-3, 3, _SIDE) * (1 if model == "wind" else 5 / 3)
    noise = {"noise": _NOISE[model]}
    grid = xr.Dataset(coords={"x": axis, "y": axis})
    cell_size = axis[1] - axis[0]
    truth = TRUTH[model]
    data = physmle.simulate(model, grid, set=truth | noise, cell_size=cell_size, seed=seed).to_frame()

    def fit(start: dict[str, float], **held: float) -> physmle.Fit:
        free = {name: value for name, value in start.items() if name not in held}
        return physmle.fit(
            model, data, mesh_error="off", set=free, fix=noise | held, mean="none", cell_size=cell_size
        )

    if kind == "profile":
        best = fit(truth).loglik
        return {name: best - fit(truth, **{name: true}).loglik < Z_95**2 / 2 for name, true in truth.items()}
    found = {name: estimate.interval for name, estimate in fit(START[model]).parameters.items()}
    return {name: bool((ends := found[name]) and ends[0] <= true <= ends[1]) for name, true in truth.items()}
