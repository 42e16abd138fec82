"""How often 95% intervals hold the truth, for data simulated from the fitted model itself."""

import numpy as np
import xarray as xr

import physmle
from harness import START, TRUTH, header, row
from reproduction.ledger import Ledger

_SIDE = 26
_NOISE = {"wind": 0.3, "adr": 0.3}


def study(ledger: Ledger) -> None:
    header("model", "intervals", "data sets", "covered")
    for model, truth in TRUTH.items():
        for kind in ("Wald", "profile"):
            cells = [ledger.cell(covered, model, kind, seed) for seed in range(1 if ledger.is_quick else 200)]
            if not (done := [each for each in cells if each]):
                break
            shares = {name: 100 * float(np.mean([each[name] for each in done])) for name in truth}
            row(model, kind, len(done), ", ".join(f"{name} {each:.1f}%" for name, each in shares.items()))
            if ledger.is_quick or all(91 <= each <= 99 for each in shares.values()):
                break


def covered(model: str, kind: str, seed: int) -> dict[str, bool]:
    """A parameter that gets no interval counts as missed."""
    axis, noise = np.linspace(-3, 3, _SIDE) * (1 if model == "wind" else 5 / 3), {"noise": _NOISE[model]}
    grid, cell_size = xr.Dataset(coords={"x": axis, "y": axis}), axis[1] - axis[0]
    data = physmle.simulate(model, grid, set=TRUTH[model] | noise, cell_size=cell_size, seed=seed).to_frame()
    fit = physmle.fit(
        model, data, set=START[model], fix=noise, mean="none", cell_size=cell_size, profile=kind == "profile"
    )
    found = {name: each.profile_interval or each.interval for name, each in fit.parameters.items()}
    return {
        name: bool((ends := found[name]) and ends[0] <= true <= ends[1])
        for name, true in TRUTH[model].items()
    }
