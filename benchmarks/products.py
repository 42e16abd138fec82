"""How many products with K the `adr` model needs to reach the default tolerance."""

import argparse

from harness import header, paper_case, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=16384)
    result = paper_case("adr", parser.parse_args().n).evaluate("hodlr", 2, order=0).result
    header("n", "products", "`loglik_error`", "ranks by level")
    row(result["n"], result["products"], result["loglik_error"], ", ".join(map(str, result["ranks"])))


if __name__ == "__main__":
    main()
