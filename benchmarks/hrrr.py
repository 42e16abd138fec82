"""Fits the first hour of a real wind file with `hodlr` and with `dense`, each from the default start."""

import argparse

from harness import header, job, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    path = parser.parse_args().path
    header("engine", "maximum", "`loglik_error`", "steps", "seconds")
    for engine in ("hodlr", "dense"):
        fit = job(2, "fit", "wind", path, select={"time": 0}, engine=engine).result
        row(engine, f"{fit['loglik']:.4f}", fit["loglik_error"], fit["steps"], fit["seconds"])


if __name__ == "__main__":
    main()
