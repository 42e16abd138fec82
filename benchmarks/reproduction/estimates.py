"""The paper's estimates and intervals against n, from data that do not come from the finite elements."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import physmle
from harness import START, TRUTH, header, row
from reproduction.data import exact_case
from reproduction.ledger import Ledger


def study(ledger: Ledger) -> None:
    powers, sets = ((9,), 1) if ledger.is_quick else (range(9, 15), 3)
    series = [(seed, 1) for seed in range(sets)] + [(0, 2)] + [(0, 4)] * (not ledger.is_quick)
    for model, truth in TRUTH.items():
        cells = {
            (seed, finer): {
                2**power: found
                for power in powers
                if (finer < 4 or power <= 12) and (found := ledger.cell(fitted, model, 2**power, seed, finer))
            }
            for seed, finer in series
        }
        figure = Figure(figsize=(2.7 * len(truth) + 1.8, 3.2), layout="constrained")
        for axes, name in zip(figure.subplots(1, len(truth)), truth, strict=True):
            axes.axhline(truth[name], color="black", linewidth=0.8)
            for index, (key, curve) in enumerate(cells.items()):
                value, low, high = np.reshape([point[name] for point in curve.values()], (-1, 4)).T[:3]
                places = np.log2(list(curve)) + 0.12 * (index - 2)
                errors = [value - low, high - value]
                axes.errorbar(places, value, errors, fmt="os"[key[1] > 1], markersize=3, label=_label(*key))
            axes.set(title=name, xlabel="log₂ n")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right", fontsize=8)
        ledger.save(figure, f"estimates-{model}")
        header(f"{model}: length ({truth['length']})", *(f"{2**power:,}" for power in powers))
        for key, curve in cells.items():
            row(_label(*key), *(_shown(curve.get(2**power), truth["length"]) for power in powers))


def fitted(model: str, n: int, seed: int, finer: int) -> dict[str, list[float]]:
    """Each parameter's value, interval and standard error."""
    case = exact_case(model, n, seed)
    keywords = case.keywords | {"cell_size": case.keywords["cell_size"] / finer}
    fit = physmle.fit(model, case.data, mesh_error="off", set=START[model], **keywords)
    return {
        name: [estimate.value, *(estimate.interval or (np.nan, np.nan)), estimate.stderr or np.nan]
        for name, estimate in fit.parameters.items()
    }


def _label(seed: int, finer: int) -> str:
    return f"data set {seed + 1}" + f", cells / {finer}" * (finer > 1)


def _shown(found: Any, true: float) -> str:
    """In bold if the interval misses the truth."""
    if found is None:
        return ""
    value, low, high, error = found["length"]
    text = f"{value:.3f}" + (f" ± {error:.3f}" if np.isfinite(low) else ", no interval")
    return f"**{text}**" if low > true or high < true else text
