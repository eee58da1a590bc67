"""The report as one web page, which needs no other file, no script and no network."""

import base64
import html
import io
from collections.abc import Callable
from typing import TYPE_CHECKING

from . import figure, layout
from .contents import Contents, horizons_of
from .records import Horizon
from .tables import as_html, when

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
:root { color-scheme: light; }
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin: 2rem 0 .5rem; }
p { margin: .5rem 0; }
.verdict { border-left: .3rem solid #1f77b4; background: #f1f6fb; padding: .4rem 1rem; }
.neither { border-color: #c0392b; background: #fcf2f0; }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1rem 0;
  font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem 1.2rem .2rem 0; white-space: nowrap; border-bottom: 1px solid #dde2e8; }
th { border-bottom-color: #1c2430; }
figure { margin: 0; } figure img { width: 24rem; max-width: 100%; }
figcaption { font-size: .85rem; color: #515c6b; }
dt { font-weight: 600; } dd { margin: 0 0 .5rem; }
@media (max-width: 30rem) {
  table { font-size: .8rem; } th, td { padding-right: .6rem; white-space: normal; }
  body { overflow-wrap: normal; }
}
@media print {
  body { font-size: 10pt; margin: 0; max-width: none; } figure img { width: 48%; }
  table { display: table; font-size: 9pt; } table, figure, dd { break-inside: avoid; }
  h2, dt { break-after: avoid; }
}
"""
_DIAGONAL = "Risks that are right lie on the dotted diagonal."


def page(report: Contents) -> str:
    unit, first = report.time_unit, layout.first_screen(report)
    figures = {f"By {when(own.at, unit)}": _of_horizon(own, unit) for own in horizons_of(report)}
    if report.shares:
        picture = _picture("The P-P plot", lambda own: figure.pp(own.subplots(), report.shares))
        figures["Whole curves"] = f"<figure>{picture}</figure>"
    parts = ["<h1>Calibration report</h1>"]
    if report.verdict:
        parts.append(
            f'<div class="verdict {html.escape(report.verdict)}">{as_html([first.pop(0)])}</div>'
        )
    parts.append(as_html(first))
    for title, blocks in layout.sections(report):
        parts += [
            f"<h2>{html.escape(title)}</h2>" * bool(title),
            figures.get(title, ""),
            as_html(blocks),
        ]
    terms = (map(html.escape, line.split(": ", 1)) for line in layout.GLOSSARY.splitlines())
    entries = "".join(f"<dt>{term}</dt><dd>{words}</dd>" for term, words in terms)
    body = "\n".join([*parts, f"<h2>Glossary</h2><dl>{entries}</dl>"])
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>Calibration report</title><style>{_STYLE}</style></head>\n"
        f"<body>\n{body.replace(' -&gt; ', ' &rarr; ')}\n</body></html>\n"
    )


def _of_horizon(horizon: Horizon, unit: str | None) -> str:
    def calibration(own: "Figure") -> None:
        above, below = own.subplots(2, sharex=True, height_ratios=[6, 1])
        figure.calibration(above, below, horizon, unit)

    time, caption = when(horizon.at, unit), f"{_DIAGONAL} {figure.KEY}"
    pictures = _picture(f"Observed against predicted risk by {time}", calibration)
    if found := horizon.net_benefit:
        pictures += _picture(
            f"Net benefit by {time}", lambda own: figure.decisions(own.subplots(), found, time)
        )
        caption += " In the decision curve, the highest line is the best policy."
    return f"<figure>{pictures}<figcaption>{caption}</figcaption></figure>"


def _picture(description: str, draw: Callable[["Figure"], None]) -> str:
    canvas, file = figure.blank((4, 4)), io.BytesIO()
    draw(canvas)
    canvas.savefig(file, format="png", dpi=160, metadata={"Software": None})
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{data}">'
