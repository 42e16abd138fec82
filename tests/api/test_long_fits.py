import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import physmle
from physmle._runtime.signals import handling
from physmle._runtime.startup import versions
from support import BIN, DATA, Kernel, kernel_data, run

FIT = [
    "-m",
    "physmle",
    "fit",
    "wind",
    str(DATA / "wind.csv"),
    "--mesh",
    str(DATA / "wind.msh"),
    "--engine",
    "hodlr",
]
FIT += ["--set", "sigma_phi=300", "--set", "noise=30"]


def stopped_after_a_step(ranks, how, *more):
    command = [BIN / "mpirun", "-n", str(ranks), sys.executable, *FIT, *more]
    # A test runner in the background may have been told to ignore Ctrl-C, which its children inherit.
    job = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    next(line for line in job.stderr if line.startswith("step   1"))
    job.send_signal(how)
    return job.communicate(timeout=60)


@pytest.mark.slow
def test_a_killed_fit_resumes_on_other_ranks():
    stopped_after_a_step(2, signal.SIGTERM, "--checkpoint", "c.json")
    steps = json.loads(Path("c.json").read_text())["steps"]
    done = run(1, *FIT, "--checkpoint", "c.json", "--out", "f.json")
    assert done.returncode == 0 and steps >= 1 and f"resuming from step {steps}" in done.stderr
    assert "step   0" not in done.stderr
    whole = physmle.fit("wind", DATA / "wind.csv", mesh=DATA / "wind.msh")
    assert physmle.load("f.json").loglik == pytest.approx(whole.loglik, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "how"), [(1, "SIGINT"), (2, "SIGINT"), (1, "SIGTERM"), (3, "SIGTERM")])
@pytest.mark.skipif("Open MPI" in versions(), reason="its launcher kills the ranks at either signal")
def test_ctrl_c_and_sigterm_leave_the_best_point(ranks, how):
    _, errors = stopped_after_a_step(ranks, signal.Signals[how], "--out", "f.json")
    fit = physmle.load("f.json")
    assert not fit.converged and "interrupted" in fit.warnings[0]
    assert "Traceback" not in errors and "PETSC ERROR" not in errors
    assert fit.parameters["sigma_phi"].value < 300 and fit.parameters["sigma_phi"].interval is None


def test_another_file_is_never_taken_for_the_checkpoint():
    physmle.fit(Kernel, kernel_data(40), checkpoint="c.json")
    Path("notes.txt").write_text("mine")
    for name, message in (("c.json", "other data"), ("notes.txt", "not a physmle checkpoint")):
        before = Path(name).read_text()
        with pytest.raises(physmle.InputError, match=message):
            physmle.fit(Kernel, kernel_data(40, seed=1), checkpoint=name)
        assert Path(name).read_text() == before


@pytest.mark.slow
def test_scale_and_noise_need_no_new_matrix():
    data, keywords = kernel_data(700), {"fix": {"length": 0.2}, "engine": "hodlr"}
    fit, one = (
        physmle.fit(Kernel, data, set={"sigma": 9}, **keywords),
        physmle.evaluate(Kernel, data, **keywords),
    )
    assert fit.steps >= 4 and fit.products < 2.6 * one.products
    assert fit.loglik == pytest.approx(
        physmle.fit(Kernel, data, fix={"length": 0.2}, engine="dense").loglik, abs=0.01
    )


def terminate_at_step_1(step):
    if step.number == 1:
        signal.raise_signal(signal.SIGTERM)


def test_a_programs_handler_gets_sigterm_once_the_checkpoint_is_saved():
    saved_steps = []

    def handler(*_):
        saved_steps.append(json.loads(Path("c.json").read_text())["steps"])

    with handling([signal.SIGTERM], handler):
        fit = physmle.fit(Kernel, kernel_data(40), checkpoint="c.json", callback=terminate_at_step_1)
        assert signal.getsignal(signal.SIGTERM) is handler
    assert not fit.converged and saved_steps == [fit.steps]
    with handling([signal.SIGTERM], signal.SIG_IGN):
        assert physmle.fit(Kernel, kernel_data(40), callback=terminate_at_step_1).converged


@pytest.mark.slow
def test_sigterm_ends_a_program_that_has_no_handler():
    program = (
        "import signal, physmle\n"
        "stop = lambda step: signal.raise_signal(signal.SIGTERM)\n"
        f"physmle.fit('matern', {str(DATA / 'adr.csv')!r}, cell_size=2, checkpoint='c.json', callback=stop)\n"
        "print('went on')\n"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGTERM, "", "")
    assert "steps" in json.loads(Path("c.json").read_text())
