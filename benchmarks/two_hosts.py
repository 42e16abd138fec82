"""Fits on one mesh across two hosts, kills a rank on the second, and resumes from the checkpoint.

The hosts are two network namespaces of this machine, joined by a veth pair, with MPI over TCP. It needs root,
iproute2 and MPICH's launcher.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from harness import header, job, row

HOSTS = {"10.231.0.1": "physmle-a", "10.231.0.2": "physmle-b"}
FIRST, SECOND = HOSTS.values()
BIN = Path(sys.executable).parent
# It stands in for ssh. Each host gets a name of its own, so that MPI does not share memory between them.
LOGIN = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
case $1 in {cases} *) exit 1;; esac
shift
exec ip netns exec $host unshare --uts sh -c "hostname $host; exec $*"
"""


def ip(words: str) -> str:
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


@contextmanager
def two_hosts() -> Iterator[None]:
    made = []
    try:
        for host in HOSTS.values():
            ip(f"netns add {host}")
            made.append(host)
        ip(f"link add wire netns {FIRST} type veth peer name wire netns {SECOND}")
        for address, host in HOSTS.items():
            for words in (f"address add {address}/24 dev wire", "link set wire up", "link set lo up"):
                ip(f"-n {host} {words}")
        time.sleep(2)  # the link takes up to a second to report its carrier, and MPI skips it until then
        yield
    finally:
        for host in made:
            for process in ip(f"netns pids {host}").split():
                os.kill(int(process), signal.SIGKILL)
            ip(f"netns delete {host}")


def start(folder: Path, *flags: str) -> subprocess.Popen[str]:
    launcher = ["-launcher", "ssh", "-launcher-exec", "./login", "-iface", "wire", "-hosts", ",".join(HOSTS)]
    fit = ["fit", "darcy", "heads.csv", "--cell-size", "0.02", "--mesh-error", "off", "--engine", "dense"]
    command = [
        str(BIN / "mpirun"),
        *launcher,
        "-n",
        "2",
        str(BIN / "physmle"),
        *fit,
        "--ranks-per-solve",
        "2",
        *flags,
    ]
    return subprocess.Popen(
        ["ip", "netns", "exec", FIRST, *command],
        cwd=folder,
        env=os.environ | {"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "wire"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        text=True,
    )


def finished(folder: Path, *flags: str) -> dict[str, float]:
    assert start(folder, "--out", "fit.json", *flags).wait(300) == 0
    return json.loads((folder / "fit.json").read_text())


def killed(folder: Path) -> tuple[int, int, float]:
    """The step that was reached, the job's exit status, and the seconds from the kill to its end."""
    running = start(folder, "--checkpoint", "steps.json")
    checkpoint = folder / "steps.json"
    deadline = time.monotonic() + 120
    while not (checkpoint.exists() and json.loads(checkpoint.read_text())["steps"] >= 1):
        assert running.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)
    processes = ip(f"netns pids {SECOND}").split()
    rank = next(
        process for process in processes if b"heads.csv" in Path(f"/proc/{process}/cmdline").read_bytes()
    )
    began = time.monotonic()
    os.kill(int(rank), signal.SIGKILL)
    status = running.wait(60)
    while any(ip(f"netns pids {host}").split() for host in HOSTS.values()):
        assert time.monotonic() < began + 60, "a process is left"
        time.sleep(0.01)
    seconds = time.monotonic() - began
    return json.loads(checkpoint.read_text())["steps"], status, seconds


def main() -> None:
    wells = pd.DataFrame(np.random.default_rng(1).random((100, 2)), columns=["x", "y"])
    truth = {"sigma": 0.3, "length": 0.08, "noise": 0.005}
    data = job(1, "simulate", "darcy", wells, set=truth, cell_size=0.02).result
    alone = job(1, "fit", "darcy", data, cell_size=0.02, mesh_error="off", engine="dense").result
    with tempfile.TemporaryDirectory() as name, two_hosts():
        folder = Path(name)
        data.to_csv(folder / "heads.csv", index=False)
        cases = " ".join(f"{address}) host={host};;" for address, host in HOSTS.items())
        (folder / "login").write_text(LOGIN.format(cases=cases))
        (folder / "login").chmod(0o755)
        whole = finished(folder)
        sent = json.loads(ip(f"-n {SECOND} -json -stats link show wire"))[0]["stats64"]["tx"]["bytes"]
        step, status, seconds = killed(folder)
        resumed = finished(folder, "--checkpoint", "steps.json")
    header("fit", "steps", "products", "`loglik`")
    for title, fit in (("one rank", alone), ("two hosts", whole), (f"resumed from step {step}", resumed)):
        row(title, fit["steps"], fit["products"], f"{fit['loglik']:.6f}")
    print(f"\nThe second host sent {sent / 1e6:.0f} MB.")
    print(f"The job ended {seconds:.2f} s after the kill, with status {status}.")


if __name__ == "__main__":
    main()
