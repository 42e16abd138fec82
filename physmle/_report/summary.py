"""A fit as a table, for a terminal or a notebook."""

import textwrap
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from physmle._api.result import Fit


def text(fit: "Fit") -> str:
    warnings = [
        textwrap.fill(f"warning: {each}", 110, subsequent_indent="  ", break_on_hyphens=False)
        for each in fit.warnings
    ]
    return "\n\n".join(filter(None, ["\n".join(_facts(fit)), aligned(_rows(fit)), "\n".join(warnings)]))


def html(fit: "Fit") -> str:
    """All of the user's text is escaped."""
    header, *rows = _rows(fit)
    lines = ["<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>"]
    lines += ["<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows]
    title, *facts = map(escape, _facts(fit))
    warnings = "".join(f"<li><b>Warning:</b> {escape(each)}</li>" for each in fit.warnings)
    head = f"<p><b>{title}</b><br>{'<br>'.join(facts)}</p>"
    return f"<div>{head}<table>{''.join(lines)}</table>{warnings and f'<ul>{warnings}</ul>'}</div>"


def aligned(rows: list[list[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def _facts(fit: "Fit") -> list[str]:
    outcome = (
        "evaluated"
        if fit.steps is None
        else f"{'converged' if fit.converged else 'NOT CONVERGED'} after {fit.steps} steps"
    )
    scale = "" if fit.transform == "none" else f" of the {fit.transform} values"
    facts = [
        f"{fit.model}: {outcome}; n = {fit.n:,}; {fit.engine} engine, {fit.products:,} products, "
        f"{fit.seconds:.1f} s",
        f"{'restricted ' * fit.reml}log-likelihood{scale} {fit.loglik:.6f} (error under "
        f"{fit.loglik_error:.1g}); AIC {fit.aic:.2f}",
    ]
    details: dict[str, Any] = {
        "options": fit.options,
        "mesh": fit.mesh,
        "units": fit.units,
        "leave-one-out": fit.loo,
    }
    facts += [
        f"{title}: " + ", ".join(f"{name} {_shown(each)}" for name, each in items.items())
        for title, items in details.items()
        if items
    ]
    if fit.nonlinearity is not None:
        facts.append(f"linearisation: nonlinear draws differ by {fit.nonlinearity:.2g} times the noise")
    return facts


def _rows(fit: "Fit") -> list[list[str]]:
    scores = (
        dict(zip(fit.free, fit.score, strict=True)) if fit.score is not None and fit.steps is None else {}
    )
    rows = [["", "value", "std. error", "95% interval", "profile interval", "mesh shift (se)", "score"]]
    for estimates in (fit.parameters, fit.coefficients):
        for name, each in estimates.items():
            score = scores.get(name) if estimates is fit.parameters else None
            cells = [
                each.value,
                "fixed" if each.fixed else each.stderr,
                each.interval,
                each.profile_interval,
                each.mesh_shift and round(each.mesh_shift, 2),
                score,
            ]
            rows.append([name, *map(_shown, cells)])
    filled = [index for index in range(len(rows[0])) if any(row[index] for row in rows[1:])]
    return [[row[index] for index in filled] for row in rows]


def _shown(item: Any) -> str:
    if isinstance(item, tuple):
        return " to ".join(_shown(each) or "?" for each in item)
    return "" if item is None else f"{item:.5g}" if isinstance(item, float) else str(item)
