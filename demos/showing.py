"""What the demos share: their flags, and showing a fit beside the truth from one rank."""

import argparse
import sys
from collections.abc import Callable, Mapping

import physmle

# isort: split
from mpi4py import MPI  # after physmle, which sets the environment that MPI starts in

IS_FIRST = MPI.COMM_WORLD.rank == 0


def flags(
    name: str, description: str | None, sites: int, meaning: str, engine: str
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sites", type=int, default=sites, help=meaning)
    parser.add_argument("--engine", default=engine)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--figure", default=f"{name}.png")
    return parser


def print_beside_truth(fit: physmle.Fit, truth: Mapping[str, float]) -> None:
    print(fit)
    if truth:
        print(f"\n{'':12}{'truth':>8}{'estimate':>10}   95% interval")
    for name, true in truth.items():
        estimate = fit.parameters[name]
        interval = "{:.4g} to {:.4g}".format(*estimate.interval) if estimate.interval else "none"
        print(f"{name:12}{true:8.4g}{estimate.value:10.4g}   {interval}")


def show(fit: physmle.Fit, truth: Mapping[str, float], maps: physmle.Prediction, figure: str) -> int:
    """Returns the exit status."""
    if IS_FIRST:
        print_beside_truth(fit, truth)
        picture = maps.plot()
        if maps.sd_error:
            picture.suptitle(f"standard deviations sampled, ±{maps.sd_error:.0%}", fontsize=9)
        picture.savefig(figure, dpi=110)
        print(f"\nsaved {figure}")
    return 0 if fit.converged else 1


def run(main: Callable[[], int]) -> None:
    """Exits as the physmle command does."""
    try:
        sys.exit(main())
    except physmle.PhysmleError as error:
        if IS_FIRST:
            print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, physmle.InputError) else 1)
