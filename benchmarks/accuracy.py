"""`hodlr` at its defaults against `dense`: the errors of the value, the score and the information."""

import argparse

from harness import header, information_error, paper_case, row, score_error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=8192)
    parser.add_argument("--ranks", type=int, default=2)
    given = parser.parse_args()
    header("sites", "setting", "log-lik. error", "`loglik_error`", "η_g", "η_I", "products", "ranks by level")
    for scattered in (False, True):
        for setting, noise, length in (("the paper's", 0.2, 0.5), ("noise 0.1%, length 20", 0.001, 20.0)):
            case = paper_case("wind", given.n, scattered, noise, length=length)
            # The noise is free here, and the mesh is the default one.
            keywords = {"fix": {}, "set": case.truth | case.keywords["fix"], "cell_size": None}
            ours, exact = (
                case.evaluate(engine, given.ranks, **keywords).result for engine in ("hodlr", "dense")
            )
            errors = (
                abs(ours["loglik"] - exact["loglik"]),
                ours["loglik_error"],
                score_error(ours, exact),
                information_error(ours, exact),
            )
            row(
                "scattered" if scattered else "grid",
                setting,
                *errors,
                ours["products"],
                ", ".join(map(str, ours["ranks"])),
            )


if __name__ == "__main__":
    main()
