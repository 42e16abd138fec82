"""Reruns the experiments of Chen and Anitescu, and prints the tables of docs/paper.md.

Each finished cell is kept in the store, so a run that was stopped goes on where it was, and several
runs may share the work. Each run uses one core.
"""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

from reproduction import accuracy, appendix, coverage, estimates, recipe, scaling
from reproduction.ledger import Ledger

STUDIES = {
    module.__name__.rpartition(".")[2]: module.study
    for module in (accuracy, scaling, estimates, recipe, coverage, appendix)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}; default all")
    parser.add_argument("--store", type=Path, default=Path("paper-results"), help="for cells and figures")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that all of it runs")
    parser.add_argument("--finished", action="store_true", help="show the stored cells, and compute none")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(STUDIES):
        parser.error(f"there is no study {', '.join(sorted(unknown))}")
    ledger = Ledger(given.store / "quick" if given.quick else given.store, given.quick, given.finished)
    with threadpool_limits(1):
        for name in given.studies or STUDIES:
            print(f"\n## {name}")
            STUDIES[name](ledger)


if __name__ == "__main__":
    main()
