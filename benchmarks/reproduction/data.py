"""Data from the exact Matérn covariance on a fine grid, which no finite element of a fit has seen."""

from functools import cache

import numpy as np
import pandas as pd
import scipy.fft
import scipy.special

from harness import TRUTH, Case
from physmle._fem.symbolic.timeline import Timeline
from physmle._fem.tracing import tracing
from physmle._mesh import building
from physmle._numerics.arrays import Array
from physmle_models.adr import AdvectionDiffusionReaction

# Fine cells across [-5, 5]. With twice and four times as many in a period, that spans 40 lengths.
_FINE = {"wind": 1024, "adr": 512}
_PERIOD = 2048


def exact_case(model: str, n: int, seed: int) -> Case:
    """n values at the centres of a square grid's cells, or of a random half. Only they vary with the seed."""
    count = n // (2 if model == "wind" else 1)
    side = 2 ** int(np.ceil(np.log2(count) / 2))
    stride = _FINE[model] // side
    chosen = np.sort(np.random.default_rng(n).permutation(side**2)[:count])
    i, j = stride // 2 + stride * np.array(np.divmod(chosen, side))
    signals = [_signal(model, i, j, stride, draw) for draw in (0, seed)]
    noise = 0.2 * float(np.std(list(signals[0].values())))
    generator = np.random.default_rng([seed, n])
    places = {"x": 10 * i / _FINE[model] - 5, "y": 10 * j / _FINE[model] - 5}
    values = {name: signal + noise * generator.standard_normal(count) for name, signal in signals[1].items()}
    keywords = {"fix": {"noise": noise}, "mean": "none", "cell_size": 10 / side}
    keywords |= {"options": {"step": 10 / side}} if model == "wind" else {}
    return Case(model, pd.DataFrame(places | values), TRUTH[model], keywords)


def _signal(model: str, i: Array, j: Array, stride: int, seed: int) -> dict[str, Array]:
    if model == "adr":
        return {"concentration": _concentration(seed)[i, j]}
    truth = TRUTH[model]
    first, second = unit_fields(model, seed)
    phi = truth["sigma_phi"] * first
    chi = truth["sigma_chi"] * (truth["rho"] * first + np.sqrt(1 - truth["rho"] ** 2) * second)
    width = 20 * stride / _FINE[model]
    phi_x, chi_x = ((f[i + stride, j] - f[i - stride, j]) / width for f in (phi, chi))
    phi_y, chi_y = ((f[i, j + stride] - f[i, j - stride]) / width for f in (phi, chi))
    return {"u": chi_x - phi_y, "v": phi_x + chi_y}


@cache
def unit_fields(model: str, seed: int) -> tuple[Array, Array]:
    """Two independent periodic fields, by circulant embedding. Index 0 is at -5."""
    lags = np.abs(scipy.fft.fftfreq(_PERIOD, 1 / _PERIOD)) * 10 / _FINE[model] / TRUTH[model]["length"]
    distance = np.maximum(np.hypot(lags[:, None], lags), 1e-12)
    spectrum = scipy.fft.fft2(distance * scipy.special.k1(distance)).real
    if -spectrum[spectrum < 0].sum() > 1e-7 * spectrum.sum():
        raise ArithmeticError("the period is too short for the embedding to be exact")
    white = np.random.default_rng(seed).standard_normal((2, _PERIOD, _PERIOD))
    field = scipy.fft.fft2(np.sqrt(np.maximum(spectrum, 0)) * (white[0] + 1j * white[1])) / _PERIOD
    return field.real.astype(np.float32), field.imag.astype(np.float32)


@cache
def _concentration(seed: int) -> Array:
    """The PDE's solution at the fine grid's nodes, for an exact draw of its source."""
    cells = _FINE["adr"]
    mesh = building.box(np.full(2, -5.0), np.full(2, 5.0), 10 / cells)
    graph = tracing.trace(AdvectionDiffusionReaction(), mesh)
    (source,) = graph.fields
    (pde,) = graph.pdes
    graph.symbols.set(TRUTH["adr"] | {"diffusivity": 0.001, "decay": 0.5, "noise": 0})
    i, j = np.round((graph.domain.nodes.T + 5) * cells / 10).astype(int)
    draw = TRUTH["adr"]["sigma"] * unit_fields("adr", seed)[0][i, j]
    states = {variable: mean + draw for variable, mean in source.mean().items()}
    pde.solve(states, Timeline(np.zeros(1), np.zeros(0), np.ones(1), np.zeros((1, 0))))
    solution = np.empty((cells + 1, cells + 1))
    solution[i, j] = states[pde.variable]
    return solution
