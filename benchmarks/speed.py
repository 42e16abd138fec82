"""Value, score and information for the wind model: `hodlr` against `dense`, and two ranks against one."""

import argparse

from harness import header, paper_case, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=8192)
    case = paper_case("wind", parser.parse_args().n)
    one, two, dense = (
        case.evaluate(*how).result["seconds"] for how in (("hodlr", 1), ("hodlr", 2), ("dense", 2))
    )
    header("comparison", "seconds", "baseline", "ratio")
    row("`hodlr` against `dense`, both on 2 ranks", two, dense, dense / two)
    row("`hodlr` on 2 ranks against 1", two, one, one / two)


if __name__ == "__main__":
    main()
