"""A default `hodlr` fit of adr against the paper's recipe: rank 128, BFGS, and the exact information."""

import time
from typing import Any

import physmle
from harness import START, header, row
from reproduction.data import exact_case
from reproduction.ledger import Ledger

WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "the paper's": {"rank": 128, "optimizer": "bfgs", "fisher": "exact"},
}


def study(ledger: Ledger) -> None:
    if found := ledger.cell(both_fits, 512 if ledger.is_quick else 16384):
        header("recipe", "seconds", "steps", "products", "`loglik_error`", *START["adr"])
        for name, fit in found.items():
            values = [f"{estimate['value']:.5f} ± {estimate['stderr']:.3f}" for estimate in _free(fit)]
            row(name, fit["seconds"], fit["steps"], fit["products"], fit["loglik_error"], *values)
        ours, theirs = found.values()
        pairs = zip(_free(ours), _free(theirs), strict=True)
        gap = max(abs(a["value"] - b["value"]) / a["stderr"] for a, b in pairs)
        print(f"\n{theirs['seconds'] / ours['seconds']:.1f} times faster; {gap:.3f} standard errors apart.")


def both_fits(n: int) -> dict[str, Any]:
    """Seconds are processor time."""
    case = exact_case("adr", n, 0)
    found = {}
    for name, way in WAYS.items():
        began = time.process_time()
        fit = physmle.fit(
            "adr",
            case.data,
            mesh_error="off",
            set=START["adr"],
            engine="hodlr",
            progress=True,
            **case.keywords,
            **way,
        )
        found[name] = fit.to_dict() | {"seconds": time.process_time() - began}
    return found


def _free(fit: dict[str, Any]) -> list[dict[str, float]]:
    return [fit["parameters"][name] for name in fit["free"]]
