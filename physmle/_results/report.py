"""A fit as one HTML page that needs no other file and runs no script."""

import base64
from collections.abc import Callable
from html import escape

from matplotlib.figure import Figure

from physmle._results import maps, summary
from physmle._results.record import FitRecord

_SECTIONS = {
    "data": ("Data", "The measurements that were fitted."),
    "map": ("Map", "The signal given the data, and its uncertainty, without measurement noise."),
    "residuals": (
        "Residuals",
        "Each value is predicted from all the others. A good fit follows the line and shows no pattern.",
    ),
    "profiles": ("Profiles", "The likelihood along each parameter, maximised over the others."),
    "ranks": ("HODLR matrix", "The ranks of the off-diagonal blocks that met the tolerance."),
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h1, p, li { overflow-wrap: anywhere }
div { overflow-x: auto } img { max-width: 100% } ul { background: #fff4d6; padding: .6rem 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .9rem; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap }
td:first-child { text-align: left }
@media (max-width: 30rem) { table { font-size: 12px } th, td { padding: .2rem .3rem } }
"""


def render(fit: FitRecord, source: str, plot: Callable[[str], Figure]) -> str:
    """Returns the HTML page of a fit's summary and figures.

    `source` names the data, and `plot` draws the figure of a given kind, such as "map".
    """
    parts = []
    for kind, (title, caption) in _SECTIONS.items():
        if kind not in ("profiles", "ranks") or getattr(fit, kind):
            image = base64.b64encode(maps.png(plot(kind))).decode()
            parts.append(
                f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" src="data:image/png;base64,{image}">'
            )
    title = escape(f"physmle: {fit.model} on {source}" if source else f"physmle: {fit.model}")
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>{summary.html(fit)}{''.join(parts)}</html>\n"
    )
