"""Each plugin of `plugins/physics.py` beside its mean and covariance by dense algebra.

Under mpirun, `physics_cases.py NAME...` compares those cases on all engines.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr

import oracle
import physmle
from support import PLUGINS, unit_box, write_mesh

# isort: split
from mpi4py import MPI

MESH = unit_box(2, 4)
FEM = oracle.P1(MESH.points, MESH.cells)
M, S, N = FEM.mass, FEM.stiffness, len(MESH.points)
# ∫ φ_i ∂φ_j/∂x
D = FEM.assemble(np.repeat((FEM.volumes[:, None] / 3 * FEM.gradients[:, 0])[:, None], 3, axis=1))
STEP = 0.25
ALL = ("dense", "hodlr", "sparse", "kalman")
STEADY = ALL[:3]


def rows(times=None, count=6, **more):
    """Some stations at each time, with a few gaps."""
    generator = np.random.default_rng(1)
    table = pd.DataFrame(generator.uniform(0.05, 0.95, (count, 2)), columns=["x", "y"])
    for name, levels in {**({} if times is None else {"time": times}), **more}.items():
        table = table.merge(pd.DataFrame({name: levels}), how="cross")
    table = table.assign(value=generator.standard_normal(len(table)))
    return table.drop(index=[3, 11], errors="ignore").sample(frac=1, random_state=0).reset_index(drop=True)


def at(table):
    return FEM.at(table[["x", "y"]].to_numpy())


def field_covariance(values):
    return values["sigma"] ** 2 * FEM.matern(values["length"])


def lags(table):
    return np.abs(np.subtract.outer(*[table["time"].to_numpy()] * 2))


def through_steps(table, times, maps, means):
    """The rows' maps from the noise and their means, from those of the states at some times."""
    weights = np.array([np.interp(table["time"], times, unit) for unit in np.eye(len(times))]).T
    return np.einsum("rk,rn,knw->rw", weights, at(table), maps), np.einsum(
        "rk,rn,kn->r", weights, at(table), means
    )


def ar1(table, values):
    return np.zeros(len(table)), np.exp(-lags(table) / values["timescale"]) * (
        at(table) @ field_covariance(values) @ at(table).T
    )


def two_paces(table, values):
    smoothed = at(table) @ np.linalg.solve(values["rate"] * S + M, M)
    steady = at(table) @ (0.25 * FEM.matern(0.4)) @ at(table).T
    return np.zeros(len(table)), (lags(table) == 0) * (
        smoothed @ field_covariance(values) @ smoothed.T
    ) + steady


def screened(table, values):
    smoothed = at(table) @ np.linalg.solve(values["rate"] * S + M, M)
    in_time = np.exp(-lags(table) / values["timescale"])
    return np.full(len(table), values["rate"]), in_time * (smoothed @ field_covariance(values) @ smoothed.T)


def stationary(table, values, kind):
    """From the Lyapunov equation of the state [u, z]."""
    forcing = np.linalg.solve(M / STEP + 2 * M + values["rate"] * D + 0.1 * S, M)
    rho = np.exp(-STEP / values["rate"]) if kind == "ar1" else 0.0
    step = np.block([[forcing / STEP, rho * forcing], [0 * M, rho * np.eye(N)]])
    loading = np.vstack([forcing, np.eye(N)])
    variance = 1 - rho**2 if kind == "ar1" else 1 / STEP
    state = scipy.linalg.solve_discrete_lyapunov(
        step, variance * loading @ field_covariance(values) @ loading.T
    )
    steps = np.round(table["time"].to_numpy() / STEP).astype(int)
    outputs = (1 + values["rate"]) * np.hstack([at(table), 0 * at(table)])
    gaps = np.subtract.outer(steps, steps)
    lower = sum(
        (gaps == gap) * (outputs @ np.linalg.matrix_power(step, gap) @ state @ outputs.T) / (1 + (gap == 0))
        for gap in np.unique(np.abs(gaps))
    )
    return np.full(len(table), (1 + values["rate"]) / 2), lower + lower.T


def marched(table, values, advance, count=9):
    """From rest. `advance` gives a step's matrix and load from earlier states. The mean is a last column."""
    states = [np.zeros((N, count * N + 1))]
    for step in range(1, count):
        matrix, load, constant = advance(states)
        load[:, step * N : (step + 1) * N] += M
        load[:, -1] += constant * M.sum(axis=1)
        states.append(np.linalg.solve(matrix, load))
    states = np.array(states)
    return through_steps(table, STEP * np.arange(count), states[:, :, :-1], states[:, :, -1])


def white_noise(maps, values):
    return maps @ np.kron(np.eye(maps.shape[1] // N), field_covariance(values) / STEP) @ maps.T


def from_rest(table, values):
    matrix = M / STEP + 2 * M + values["rate"] * D + 0.1 * S
    maps, mean = marched(table, values, lambda states: (matrix, M @ states[-1] / STEP, 1))
    return (1 + values["rate"]) * mean, (1 + values["rate"]) ** 2 * white_noise(maps, values)


def bdf2(table, values):
    rest = M + values["rate"] * S

    def advance(states):
        if len(states) == 1:
            return M / STEP + rest, M @ states[-1] / STEP, 0
        return 1.5 * M / STEP + rest, M @ (2 * states[-1] - states[-2] / 2) / STEP, 0

    maps, mean = marched(table, values, advance)
    return mean, white_noise(maps, values)


def experiments_in_time(table, values):
    maps, mean = np.zeros((len(table), 9 * N)), np.zeros(len(table))
    for level, own in table.reset_index(drop=True).groupby("level"):
        matrix = M / STEP + level * M + values["rate"] * S
        maps[own.index], mean[own.index] = marched(
            own, values, lambda states, matrix=matrix, level=level: (matrix, M @ states[-1] / STEP, level)
        )
    return mean, white_noise(maps, values)


def uneven(table, values):
    times = [0, 0.1, 0.25, 0.5, 1, 1.5, 2]
    maps, means = [np.eye(N)], [np.zeros(N)]
    for time, length in zip(times[1:], np.diff(times), strict=True):
        step = np.linalg.solve(M + length * values["rate"] * S, M)
        maps.append(step @ maps[-1])
        means.append(step @ (means[-1] + length * time))
    maps, mean = through_steps(table, times, np.array(maps), np.array(means))
    return mean, maps @ field_covariance(values) @ maps.T


def experiments(table, values):
    is_held = MESH.points[:, 0] == 0
    solved = at(table) @ np.linalg.inv(np.where(is_held[:, None], np.eye(N), S))
    wells = FEM.at(np.column_stack([table["well_x"], np.full(len(table), 0.37)]))
    level = table["level"].to_numpy()[:, None]
    maps = level * solved @ (~is_held[:, None] * M)
    mean = (solved * np.where(is_held, level, values["rate"] * wells)).sum(axis=1)
    return mean, maps @ field_covariance(values) @ maps.T


def insulated(table, values):
    integral = M.sum(axis=1, keepdims=True)
    bordered = np.block([[S + values["rate"] * D, integral], [integral.T, np.zeros((1, 1))]])
    maps = at(table) @ np.linalg.inv(bordered)[:N, :N] @ M
    return maps @ MESH.points[:, 1], maps @ field_covariance(values) @ maps.T


def ring(table, values):
    index = np.unique(np.round(MESH.points % [1, 2], 9), axis=0, return_inverse=True)[1].ravel()
    join = np.eye(index.max() + 1)[index]
    mass, stiffness, drift = (join.T @ matrix @ join for matrix in (M, S, D))
    inverse = np.linalg.inv(mass / values["length"] ** 2 + stiffness)
    own = 4 * np.pi * (values["sigma"] / values["length"]) ** 2 * (inverse * mass.sum(axis=1)) @ inverse
    maps = at(table) @ join @ np.linalg.solve(0.1 * stiffness + values["rate"] * drift + mass, mass)
    return maps.sum(axis=1), maps @ own @ maps.T


def reaction(x, y, time):
    return 1 + x * y + time * (2 - x)


def weathered(table, values):
    maps, mean = np.zeros((len(table), N)), np.zeros(len(table))
    for time, own in table.reset_index(drop=True).groupby("time"):
        nodal = reaction(*MESH.points.T, time)
        matrix = S + FEM.assemble(np.einsum("c,ijk,ck->cij", FEM.volumes, FEM.moments(3), nodal[MESH.cells]))
        maps[own.index] = (2 + own["x"] - own["y"]).to_numpy()[:, None] * at(own) @ np.linalg.solve(matrix, M)
        mean[own.index] = at(own) @ nodal
    return mean, maps @ field_covariance(values) @ maps.T


@dataclass
class Case:
    plugin: str
    moments: Callable
    table: pd.DataFrame
    later: list
    engines: tuple = ALL
    values: dict = field(default_factory=lambda: {"rate": 0.7})
    options: dict = field(default_factory=dict)


IN_TIME = {"options": {"in_time": "ar1"}}
CASES = {
    "ar1": Case(
        "Plain", ar1, rows([0, 0.3, 0.35, 1, 2.5]), [-1, 0.5, 3], values={"timescale": 0.8}, **IN_TIME
    ),
    "long_record": Case("Plain", ar1, rows(np.arange(90) / 3, 3), [31], values={"timescale": 0.8}, **IN_TIME),
    "two_paces": Case("TwoPaces", two_paces, rows([0, 0.3, 1]), [0.3, 2]),
    "steady_pde": Case(
        "Screened", screened, rows([0, 0.3, 1]), [0.5, 2], values={"rate": 0.7, "timescale": 0.6}, **IN_TIME
    ),
    "stationary": Case(
        "Forced", lambda *given: stationary(*given, "white"), rows([5, 5.25, 6, 6.75]), [4.5, 7.5]
    ),
    "stationary_ar1": Case(
        "Forced",
        lambda *given: stationary(*given, "ar1"),
        rows(np.arange(40) / 2, 3),
        [20.25],
        options={"kind": "ar1"},
    ),
    "from_rest": Case("Forced", from_rest, rows([0.25, 0.5, 1.25]), [0.6, 2], options={"begin": "rest"}),
    "between_steps": Case("Forced", from_rest, rows([0.3, 0.5, 1.2]), [2], STEADY, options={"begin": "rest"}),
    "bdf2": Case("Bdf2", bdf2, rows([0.25, 0.5, 1.25]), [2]),
    "uneven": Case("Uneven", uneven, rows([0.1, 0.4, 1.2]), [2], STEADY),
    "experiments": Case("Experiments", experiments, rows(well_x=[0.3, 0.5], level=[1, 2]), [], STEADY),
    "experiments_in_time": Case(
        "ExperimentsInTime", experiments_in_time, rows([0.5, 1], level=[1, 3]), [1.5]
    ),
    "insulated": Case("Insulated", insulated, rows(count=20), [], ("dense", "hodlr")),
    "ring": Case("Ring", ring, rows(count=20), [], STEADY),
    "weathered": Case("Weathered", weathered, rows([0, 0.4, 1.5]), [1.9], STEADY, values={}),
}


def write_files():
    if MPI.COMM_WORLD.rank == 0:
        write_mesh("square.msh", MESH)
        axes = {"time": [0.0, 1.0, 2.0], "y": np.linspace(1.2, -0.2, 5), "x": np.linspace(-0.1, 1.1, 6)}
        time, y, x = np.meshgrid(*axes.values(), indexing="ij")
        xr.Dataset({"reaction": (list(axes), reaction(x, y, time))}, axes).to_netcdf("reaction.nc")
        x, y = np.random.default_rng(0).uniform(-1, 2, (2, 80))
        pd.DataFrame({"x": x, "y": y, "factor": 2 + x - y}).to_csv("factor.csv", index=False)
    MPI.COMM_WORLD.barrier()


def keywords_of(case):
    values = {"sigma": 1.2, "length": 0.35, "noise": 0.3} | case.values
    own = {"field_mesh": "square.msh"} if case.plugin != "Plain" else {}
    time = "time" if "time" in case.table else None
    return {"set": values, "options": case.options, "mesh": "square.msh", "time": time, **own}


def model_of(case):
    return f"{PLUGINS / 'physics.py'}:{case.plugin}"


def measured_moments(case, table, values):
    mean, covariance = case.moments(table, values)
    return mean, covariance + values["noise"] ** 2 * np.eye(len(table))


def new_rows(case):
    """Other places, at the data's times and at further ones."""
    table = case.table.head(4).assign(x=[0.2, 0.5, 0.65, 1.0])
    return pd.concat([table, *(table.assign(time=time) for time in case.later)], ignore_index=True)


def compare(name, engine, **more):
    """The likelihood, its derivatives, and predictions from the saved fit."""
    case = CASES[name]
    keywords = keywords_of(case)
    values = keywords["set"]
    found = physmle.evaluate(
        model_of(case), case.table, values="value", engine=engine, mean="none", tol=1e-6, **keywords, **more
    )
    assert found.converged and found.engine == engine, found.warnings
    y = case.table["value"].to_numpy()
    mean, covariance = measured_moments(case, case.table, values)
    assert found.loglik == pytest.approx(oracle.loglik(y, mean, covariance), abs=1e-7)
    score, fisher = oracle.derivatives(
        y, lambda at: measured_moments(case, case.table, at), values, found.free
    )
    assert found.score == pytest.approx(score, rel=1e-5, abs=1e-5)
    assert oracle.information_error(found.fisher, fisher) < 0.06
    inverse = np.linalg.inv(covariance)
    weights = inverse @ (y - mean)
    left_out = found.residuals().sort_values("row")["residual"].to_numpy()
    assert left_out == pytest.approx(weights / np.diagonal(inverse), abs=1e-6)

    found.save("fit.json")
    new = new_rows(case)
    predicted = physmle.predict("fit.json", new, **more)
    joint_mean, joint = case.moments(pd.concat([case.table, new], ignore_index=True), values)
    cross = joint[len(mean) :, : len(mean)]
    assert predicted["value_mean"] == pytest.approx(joint_mean[len(mean) :] + cross @ weights, abs=1e-6)
    variances = np.diagonal(joint[len(mean) :, len(mean) :] - cross @ inverse @ cross.T)
    assert predicted["value_sd"] == pytest.approx(np.sqrt(variances), abs=1e-6)
    assert not predicted.warnings


if __name__ == "__main__":
    write_files()
    for name in sys.argv[1:]:
        for engine in CASES[name].engines:
            compare(name, engine)
        if name != "ring":
            compare(name, "dense", ranks_per_solve=MPI.COMM_WORLD.size)
