"""The paper's appendix A: what thinning or cutting the data costs a nonstationary fit on a line."""

import numpy as np
from matplotlib.figure import Figure

import physmle
from harness import header, row
from physmle._numerics.arrays import Array
from reproduction.ledger import Ledger

TRUTH = {"a": 0.1, "b": 0.6}
NOISE = 0.01
SETTINGS = {"all": slice(None), "thinned": slice(None, None, 4), "cut": slice(51)}


class Gibbs(physmle.BlackBox):
    """A squared exponential of length a + b x. Gibbs's prefactor makes it positive definite."""

    a = physmle.Parameter(0.2, lower=0)
    b = physmle.Parameter(0.3, lower=0)
    dimension = 1

    def covariance(self, points: Array, block: Array) -> Array:
        length = self.a + self.b * points
        squares = length**2 + length.T**2
        return (
            np.sqrt(2 * length * length.T / squares) * np.exp(-((points - points.T) ** 2) / squares) @ block
        )


def study(ledger: Ledger) -> None:
    cells = [ledger.cell(three_fits, seed) for seed in range(2 if ledger.is_quick else 20)]
    found = np.reshape([cell for cell in cells if cell], (-1, len(SETTINGS), len(TRUTH), 3))
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    table = {name: [name] for name in SETTINGS}
    for axes, (name, true), own in zip(
        figure.subplots(1, 2), TRUTH.items(), found.transpose(2, 1, 3, 0), strict=True
    ):
        axes.axhline(true, color="black", linewidth=0.8)
        for index, (setting, (value, low, high)) in enumerate(zip(SETTINGS, own, strict=True)):
            places = np.arange(len(value)) + 0.75 + index / 4
            axes.errorbar(places, value, [value - low, high - value], fmt=".", label=setting)
            covers = np.sum((low <= true) & (true <= high))
            table[setting].append(f"{np.nanmedian(high - low):.3f}; {covers} of {len(value)}")
        axes.set(title=name, xlabel="draw", xticks=range(5, len(found) + 1, 5))
    figure.axes[0].legend()
    ledger.save(figure, "appendix")
    header("setting", *(f"{name}: median width; covered" for name in TRUTH))
    for cells in table.values():
        row(*cells)


def three_fits(seed: int) -> list[list[list[float]]]:
    """Values and intervals, by setting and parameter."""
    data = physmle.simulate(
        Gibbs, np.linspace(0, 10, 201), set=TRUTH | {"noise": NOISE}, seed=seed
    ).to_frame()
    fits = [
        physmle.fit(Gibbs, data[part], mesh_error="off", fix={"noise": NOISE}, mean="none")
        for part in SETTINGS.values()
    ]
    return [
        [
            [estimate.value, *(estimate.interval or (np.nan, np.nan))]
            for estimate in map(fit.parameters.__getitem__, TRUTH)
        ]
        for fit in fits
    ]
