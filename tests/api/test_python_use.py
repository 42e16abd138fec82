"""What a Python program needs: keywords, a likelihood function, communicators, progress and pickles."""

import inspect
import logging
import os
import pickle
import pty
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize

import oracle
import physmle
from physmle._fem.geometry import assembly, domain
from physmle._io import data as opening
from support import DATA, PLUGINS, ROOT, Kernel, kernel, kernel_data, run


def test_a_misspelt_keyword_suggests_the_right_one():
    data = kernel_data(20)
    fit = physmle.evaluate(Kernel, data)
    for call in (physmle.fit, physmle.evaluate, physmle.Likelihood, physmle.simulate):
        with pytest.raises(physmle.InputError, match="Did you mean 'cell_size'"):
            call("matern", data, cellsize=0.1)
    with pytest.raises(TypeError, match="Did you mean 'with_noise'"):
        fit.predict(grid=3, withnoise=True)


def arguments_of(function, but=()):
    """Lists a function's arguments in order. Equal arguments agree in name, kind, type and default."""
    arguments = inspect.signature(function).parameters
    assert set(but) <= set(arguments)
    return [argument for name, argument in arguments.items() if name not in but]


def test_the_likelihood_takes_the_keywords_of_evaluate():
    assert arguments_of(physmle.Likelihood) == arguments_of(physmle.evaluate, but=["order", "loo", "cv"])


def test_fit_takes_the_keywords_of_evaluate():
    of_the_search = ["optimizer", "max_steps", "checkpoint", "callback"]
    of_the_errors = ["profile", "mesh_error", "check_mesh"]
    shared = arguments_of(physmle.fit, but=of_the_search + of_the_errors)
    assert shared == arguments_of(physmle.evaluate, but=["order"])


def test_fit_takes_the_keywords_of_read():
    of_read = arguments_of(physmle.read, but=["source"])
    names = [argument.name for argument in of_read]
    of_fit = [argument for argument in arguments_of(physmle.fit) if argument.name in names]
    # Only this default differs: `read` spells "no missing-value codes" as (), and `fit` as None.
    missing = names.index("missing")
    assert of_read[missing].default == ()
    of_read[missing] = of_read[missing].replace(default=None)
    assert of_fit == of_read


def test_the_method_predict_takes_the_keywords_of_the_function():
    assert arguments_of(physmle.Fit.predict, but=["self"]) == arguments_of(physmle.predict, but=["fit"])


def test_predict_reads_its_points_with_the_keywords_of_fit():
    of_read = {argument.name for argument in arguments_of(physmle.read)}
    of_predict = [argument for argument in arguments_of(physmle.predict) if argument.name in of_read]
    of_fit = arguments_of(physmle.fit)
    assert of_predict and [argument for argument in of_predict if argument not in of_fit] == []


@pytest.mark.slow
def test_mypy_sees_the_keywords(tmp_path):
    program = 'import physmle\nphysmle.fit("a", "b", cellsize=1)\nphysmle.evaluate("a", "b", tol="c")\n'
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--follow-imports=silent",
        f"--cache-dir={tmp_path}",
        "-c",
        program,
    ]
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\n[mypy-dolfinx.*,ufl.*,basix.*,matplotlib.*,xarray.*,scipy.*]\nfollow_imports=skip"
    )
    output = subprocess.run(
        command, env=os.environ | {"MYPYPATH": str(ROOT)}, capture_output=True, text=True
    ).stdout
    assert 'did you mean "cell_size"' in output and 'Argument "tol"' in output


def test_a_message_names_a_keyword_in_python_and_a_flag_at_the_shell(cli):
    with pytest.raises(physmle.InputError, match="^`cell_size` must be positive"):
        physmle.fit("wind", DATA / "wind.csv", cell_size=-1)
    assert (
        "error: --cell-size must be positive" in cli("fit", "wind", DATA / "wind.csv", "--cell-size", -1)[2]
    )


@pytest.mark.parametrize(("engine", "reml"), [("dense", True), ("hodlr", False)])
def test_the_likelihood_against_dense_algebra(engine, reml):
    points, y = kernel_data(400)
    likelihood = physmle.Likelihood(Kernel, (points, y), engine=engine, reml=reml, fix={"noise": 0.3})

    def exact(at):
        covariance = kernel(points, points, at["sigma"], at["length"]) + at["noise"] ** 2 * np.eye(400)
        return oracle.loglik(y, 0, covariance, np.ones((400, 1)), reml)

    at = {"sigma": 1.2, "length": 0.15, "noise": 0.3}
    first = likelihood(sigma=1.2, length=0.15)
    assert likelihood.free == ["sigma", "length"] and first == pytest.approx(exact(at), abs=0.01)
    assert likelihood(**at | {"noise": 0.5}) == pytest.approx(exact(at | {"noise": 0.5}), abs=0.01)
    assert likelihood(sigma=1.2) == pytest.approx(exact(likelihood.values | {"sigma": 1.2}), abs=0.01)
    assert likelihood(**at) == first  # earlier calls leave no trace
    assert likelihood.score(**at) == pytest.approx(
        [oracle.slope(exact, at, name) for name in likelihood.free], rel=1e-3
    )
    assert (
        likelihood(length=-1) == likelihood(sigma=np.nan) == -np.inf
        and np.isnan(likelihood.score(sigma=-1)).all()
    )
    with pytest.raises(physmle.InputError, match="Did you mean 'length'"):
        likelihood(lenght=1)


@pytest.mark.parametrize(("model", "engine"), [("adr", "dense"), ("matern", "sparse")])
def test_a_call_neither_reads_nor_meshes_nor_compiles(model, engine, monkeypatch):
    keywords = {"cell_size": 0.5, "engine": engine, "set": {"length": 1.0}}
    likelihood = physmle.Likelihood(model, DATA / "adr.csv", **keywords)
    expected = physmle.evaluate(model, DATA / "adr.csv", **keywords | {"set": {"length": 1.0, "sigma": 2}})
    monkeypatch.delattr(opening, "_open")
    monkeypatch.delattr(domain.Domain, "__init__")
    monkeypatch.delattr(assembly.fcntl, "flock")
    assert likelihood(sigma=2) == pytest.approx(expected.loglik, abs=1e-8)
    assert likelihood.score(sigma=2) == pytest.approx(expected.score)
    assert likelihood(length=0) == -np.inf


def test_the_likelihood_warns_once_of_each_doubt():
    likelihood = physmle.Likelihood("matern", kernel_data(30), cell_size=0.1, engine="dense")
    with pytest.warns(RuntimeWarning) as caught:
        for length in (0.01, 0.02, 50):
            assert np.isfinite(likelihood(length=length))
        assert likelihood(sigma=0, noise=0) == -np.inf
    causes = ["under the cell size", "beside the mesh's margin", "not positive definite"]
    assert all(cause in str(warning.message) for cause, warning in zip(causes, caught, strict=True))


def test_scipy_finds_the_fit():
    data = kernel_data(80)
    likelihood = physmle.Likelihood(Kernel, data)

    def objective(logarithms):
        values = dict(zip(likelihood.free, np.exp(logarithms), strict=True))
        return -likelihood(**values), -likelihood.score(**values) * np.exp(logarithms)

    found = scipy.optimize.minimize(objective, np.log([1, 0.3, 0.5]), jac=True)
    assert -found.fun == pytest.approx(physmle.fit(Kernel, data).loglik, abs=1e-3)


def test_progress_goes_to_the_logger_and_the_callback(caplog, capsys):
    steps = []
    with caplog.at_level(logging.INFO, "physmle"):
        fit = physmle.fit(Kernel, kernel_data(50), callback=steps.append)
    assert steps[0].number == 0 and steps[-1].number == fit.steps and steps[-1].loglik == fit.loglik
    assert "engine: dense" in caplog.text and "step   1" in caplog.text and not capsys.readouterr().err

    def stop(step):
        if step.number == 1:
            raise StopIteration

    stopped = physmle.fit(Kernel, kernel_data(50), set={"sigma": 30}, callback=stop)
    assert stopped.steps == 1 and not stopped.converged and "interrupted" in stopped.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("progress", [None, False])
def test_long_work_shows_a_bar_on_a_terminal(progress):
    script = (
        "import physmle, physmle._messages.progress, support; physmle._messages.progress._BAR_DELAY = 0; "
        f"physmle.evaluate(support.Kernel, support.kernel_data(99), progress={progress}); import os; "
        "os.write(2, b'end')"
    )
    screen, terminal = pty.openpty()
    os.system(f"stty -F {os.ttyname(terminal)} columns 80 rows 24")
    subprocess.run(
        [sys.executable, "-c", script], stderr=terminal, cwd=ROOT / "tests", check=True, timeout=120
    )
    assert (b"forming K" in os.read(screen, 10_000)) == (progress is None)


class Patch(physmle.Model):
    sigma = physmle.Parameter(lambda data: data.spread, lower=0)

    def outputs(self, mesh):
        return {"value": physmle.matern_field(mesh, sigma=self.sigma, length=0.3)}


@pytest.mark.parametrize(
    "model",
    [
        pytest.param("matern", marks=pytest.mark.slow),
        pytest.param(f"{PLUGINS / 'pdes.py'}:Semilinear", marks=pytest.mark.slow),
        Kernel,
    ],
)
def test_a_fit_pickles_for_another_process(model, tmp_path):
    fit = physmle.evaluate(model, kernel_data(20), **({} if model is Kernel else {"cell_size": 0.2}))
    prediction = fit.predict(grid=3)
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps((fit, prediction)))
    script = """
import pickle, numpy as np
fit, expected = pickle.load(open("fit.pickle", "rb"))
assert np.allclose(fit.predict(grid=3).to_frame(), expected.to_frame())
"""
    done = run(1, "-c", script)
    assert done.returncode == 0, done.stderr


def test_a_fit_of_a_local_class_pickles_and_asks_for_it():
    class Local(Patch):
        pass

    fit = physmle.evaluate(Local, kernel_data(20))
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy) == str(fit)
    with pytest.raises(physmle.InputError, match="name it with model="):
        copy.predict(grid=3)
    assert np.allclose(copy.predict(grid=3, model=Local)["value_sd"], fit.predict(grid=3)["value_sd"])


@pytest.mark.slow
def test_hundreds_of_fits_live_in_one_process():
    """If each kept its meshes, MPI would run out of communicators after about 200."""
    script = """
import physmle, support
data = support.kernel_data(4)
fits = [physmle.evaluate("matern", data, cell_size=0.5, order=0, set={"sigma": 1 + k}) for k in range(300)]
assert fits[0].predict(grid=2)["value_sd"].max() < fits[-1].predict(grid=2)["value_sd"].max()
"""
    done = run(1, "-c", script)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_work_alone_or_in_groups(ranks):
    script = """
import physmle, pytest
from mpi4py import MPI
from support import kernel_data

world = MPI.COMM_WORLD
keywords = {"cell_size": 0.1, "engine": "hodlr"}
together = physmle.fit("matern", kernel_data(30), **keywords)
for _ in range(1 + world.rank):  # ranks make different numbers of calls, so any shared step would hang
    alone = physmle.fit("matern", kernel_data(30, seed=world.rank), comm=MPI.COMM_SELF, **keywords)
    alone.save(f"{world.rank}.json")
    alone.predict(grid=2).save(f"{world.rank}.csv")
    assert physmle.load(f"{world.rank}.json", comm=MPI.COMM_SELF).residuals().shape[0] == 30
logliks = world.allgather(alone.loglik)
assert len(set(logliks)) == world.size and logliks[0] == pytest.approx(together.loglik, abs=1e-3)
assert len(together.predict(grid=(2, 2))["value_sd"]) == 4

group = world.Split(world.rank // 2)
data = kernel_data(30, seed=world.rank // 2)
shared = physmle.fit("matern", data, comm=group, **keywords)
assert shared.loglik == pytest.approx(logliks[world.rank // 2], abs=1e-3)
assert physmle.Likelihood("matern", data, comm=group, **keywords)() < logliks[world.rank // 2]
has_own_team = 1 < group.size < world.size
group.Free()
assert not has_own_team or shared._team.last_used.value is None, "a freed team keeps no meshes"
"""
    done = run(ranks, "-c", script, timeout=200)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_library_leaves_its_process_as_it_found_it():
    script = """
import ctypes, logging, signal, threading, numpy, scipy.linalg, threadpoolctl, physmle, support

loaded = [library["filepath"] for library in threadpoolctl.threadpool_info()]

def state():
    libraries = threadpoolctl.threadpool_info()
    threads = {item["filepath"]: item["num_threads"] for item in libraries if item["filepath"] in loaded}
    return threads, signal.getsignal(signal.SIGINT), threading.active_count(), logging.root.handlers[:]

def refuse(*_):
    raise AssertionError("malloc was retuned")

before = state()
ctypes.CDLL.mallopt = property(refuse)
physmle.fit("matern", support.kernel_data(30)).predict(grid=3)
assert state() == before, (state(), before)
"""
    done = run(1, "-c", script, env={"OPENBLAS_NUM_THREADS": "2"})
    assert done.returncode == 0, done.stderr
