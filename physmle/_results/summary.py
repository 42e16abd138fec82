"""A fit as a table, for a terminal or a notebook."""

import textwrap
from html import escape
from typing import Any

from physmle._results.estimate import Estimate
from physmle._results.record import FitRecord


def text(fit: FitRecord) -> str:
    """Returns a fit's summary as plain text: how the data were read, the facts, estimates and warnings."""
    parts = [fit.reading, _facts(fit), [aligned(_rows(fit))], warning_lines(fit.warnings)]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def warning_lines(warnings: list[str]) -> list[str]:
    """Returns each warning with the prefix "warning:", wrapped for a terminal."""
    return [
        textwrap.fill(f"warning: {text}", 110, subsequent_indent="  ", break_on_hyphens=False)
        for text in warnings
    ]


def html(fit: FitRecord) -> str:
    """Returns a fit's summary as an HTML fragment, in which all of the user's text is escaped."""
    header, *rows = _rows(fit)
    lines = ["<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>"]
    lines += ["<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows]
    title, *facts = map(escape, _facts(fit))
    warnings = "".join(f"<li><b>Warning:</b> {escape(warning)}</li>" for warning in fit.warnings)
    reading = f"<p>{'<br>'.join(map(escape, fit.reading))}</p>" if fit.reading else ""
    head = f"{reading}<p><b>{title}</b><br>{'<br>'.join(facts)}</p>"
    table = f"<div><table>{''.join(lines)}</table></div>"
    return f"<div>{head}{table}{warnings and f'<ul>{warnings}</ul>'}</div>"


def aligned(rows: list[list[str]]) -> str:
    """Formats rows of cells as a text table, with the first column aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def _facts(fit: FitRecord) -> list[str]:
    """Returns the lines above the table of estimates: the outcome, the log-likelihood and the details."""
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
        "cross-validation": fit.cv,
        "Laplace approximation, checked by importance sampling": fit.laplace,
    }
    facts += [
        f"{title}: " + ", ".join(f"{name} {_formatted(value)}" for name, value in values.items())
        for title, values in details.items()
        if values
    ]
    facts += [f"practical range for {name}: {value:.4g}" for name, value in fit.practical_ranges.items()]
    if fit.families:
        facts.append(f"family: {', '.join(fit.families)}")
    if fit.linearise == "mode":
        facts.append("linearisation: at the posterior mode")
    if fit.log_prior is not None:
        facts.append(
            f"penalised by priors: their log-density, {fit.log_prior:.6f}, is no part of the log-likelihood"
        )
    if fit.solving:
        facts.append(f"solves: {fit.solving}")
    if fit.mesh_note:
        facts.append(f"mesh error: {fit.mesh_note}")
    if any(estimate.on_mesh is not None for estimate in fit.parameters.values()):
        facts.append("the log-likelihood and all predictions are at the values on the mesh")
    if fit.nonlinearity is not None:
        facts.append(f"linearisation: nonlinear draws differ by {fit.nonlinearity:.2g} times the noise")
    return facts


def _rows(fit: FitRecord) -> list[list[str]]:
    """Returns the table of estimates as rows of text, the header first. Empty columns are left out."""
    scores = (
        dict(zip(fit.free, fit.score, strict=True)) if fit.score is not None and fit.steps is None else {}
    )
    rows = [_row(name, estimate, scores.get(name)) for name, estimate in fit.parameters.items()]
    rows += [_row(name, estimate, None) for name, estimate in fit.coefficients.items()]
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    return [titles, *([row[title] for title in titles] for row in rows)]


def _row(name: str, estimate: Estimate, score: float | None) -> dict[str, str]:
    """Returns the text of one estimate's cells, by the titles of their columns."""
    cells = {
        "": name,
        "value": estimate.value,
        "std. error": "fixed" if estimate.fixed else _two_digits(estimate.stderr),
        "95% interval": estimate.interval,
        "profile interval": estimate.profile_interval,
        "mesh error": _two_digits(estimate.mesh_error),
        "on the mesh": estimate.on_mesh,
        "mesh shift (se)": estimate.mesh_shift and round(estimate.mesh_shift, 2),
        "score": score,
    }
    return {title: _formatted(cell) for title, cell in cells.items()}


def _two_digits(error: float | None) -> float | None:
    """Rounds an error to two significant digits, since it is itself known to no more than that."""
    return None if error is None else float(f"{error:.2g}")


def _formatted(value: Any) -> str:
    """Returns the text of a value: a pair as an interval, a float to five digits, and None as empty."""
    if isinstance(value, tuple):
        return " to ".join(_formatted(end) or "?" for end in value)
    if isinstance(value, float):
        return f"{value:.5g}"
    return "" if value is None else str(value)
