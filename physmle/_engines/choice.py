"""Picks an engine by name, or by the size of the problem."""

import os

from physmle._arrays import Array
from physmle._engines.dense import DenseEngine
from physmle._engines.hodlr import HodlrEngine
from physmle._engines.interface import Engine
from physmle._errors import InputError, unknown
from physmle._parallel import Team

ENGINES = ("auto", "hodlr", "dense")
# About where a HODLR matrix starts to need far fewer products than the n of a dense one.
DENSE_UP_TO = 1200


def choose(name: str, size: int, team: Team) -> tuple[str, str]:
    """The engine for covariances of up to this size, and the reason."""
    if name not in ENGINES:
        raise unknown("engine", name, ENGINES)
    if name == "auto":
        small = size <= DENSE_UP_TO
        return (
            "dense" if small else "hodlr",
            f"n = {size:,} is {'at most' if small else 'over'} {DENSE_UP_TO:,}",
        )
    if name == "dense":
        host = os.uname().nodename
        needed = 16 * size**2 * team.gather(host).count(host)
        with team.together():
            if needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
                raise InputError(
                    f"the dense engine needs {needed / 1e9:,.0f} GB at n = {size:,}; use --engine hodlr"
                )
    return name, "as asked"


def create(name: str, points: Array, team: Team, seed: int) -> Engine:
    """An engine for measurements at these points."""
    return HodlrEngine(points, team, seed) if name == "hodlr" else DenseEngine(team, seed)
