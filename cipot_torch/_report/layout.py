"""What a printed report says, and in which order: one screen to act on, then the details."""

from collections.abc import Callable
from typing import Any

from .contents import Contents, horizons_of
from .records import Cell, Change, Horizon, Side
from .tables import Block, label, number, percent, span, when

_TITLES = {
    "cal_margin": ("Cal_margin", "lower"),
    "d_cal_p": ("D-calibration p", "higher"),
    "cal_ws": ("Cal_ws", "lower"),
    "c_index": ("Harrell's C", "higher"),
    "antolini": ("Antolini's C", "higher"),
    "ibs": ("IBS", "lower"),
    "mae_po": ("MAE-PO", "lower"),
    "tail_medians": ("medians past the grid", ""),
}
_AT_A_HORIZON = {
    "ratio": ("ratio", "{:.2f}", "nearer 1"),
    "slope": ("slope", "{:z.2f}", "nearer 1"),
    "ici": ("ICI", "{:.3f}", "lower"),
    "brier": ("Brier", "{:.3f}", "lower"),
    "auroc": ("AUROC", "{:.3f}", "higher"),
}
_CAUTION_LETTERS, _MAIN_ROWS = 480, 5  # what fits on the first screen

GLOSSARY = """\
Risk: the chance of the event by that time. Observed: its Kaplan-Meier estimate, or with \
competing causes Aalen-Johansen's. Brackets hold 95% intervals. \
Risk groups run from the lowest predicted risk to the highest.
Material gap: 5 points of risk or, for rare events, a quarter of it. It is possible if the \
estimate is that large and beyond noise, and shown if the data rule out a smaller one.
Ratio: observed over predicted risk. Slope: below 1, predictions are too extreme; above, too timid.
Mean gap, or ICI: the mean distance between predicted and observed risk. Brier: the mean squared \
error; IBS is its mean over time.
AUROC, C: how often the subject with the earlier event had the higher risk; 0.5 is chance.
Net benefit: if everyone above a threshold of risk is treated, the events found in 100 subjects, \
less the needless treatments at the odds of that threshold. Treating nobody gives 0.
Cal_margin, D-calibration: how evenly events fall along the curves. CiPOT optimises this, so it \
does not decide the verdict. Cal_ws: the same in the worst subgroup.
MAE-PO: the mean error of the median time. Past the grid, a curve goes on as a straight line."""


def blocks(report: Contents) -> list[Block]:
    return [*first_screen(report), *details(report), GLOSSARY]


def first_screen(report: Contents) -> list[Block]:
    found: list[Block] = [f"Verdict: {report.verdict}. {report.advice}"] if report.verdict else []
    shown = _first_cautions(report)
    if more := len(report.cautions) - len(shown):
        shown.append(f"And {more} more, under Notes.")
    found += ["\n".join(["Cautions:", *(f"- {line}" for line in shown)])] if shown else []
    head, horizons = heading(report), horizons_of(report)
    if not horizons:
        return [*found, head]
    pairs = " Pairs are raw -> calibrated." if report.calibrated else ""
    step = -(-len(horizons) // _MAIN_ROWS)
    return [*found, head + pairs, _main(horizons[::step], report.time_unit)]


def heading(report: Contents) -> str:
    who = (
        "" if report.given is None else f" still at risk at {when(report.given, report.time_unit)}"
    )
    what = "" if report.cause is None else f" of cause {report.cause}"
    return f"{report.subjects:,} subjects{who}, {report.events:,} events{what}."


def details(report: Contents) -> list[Block]:
    return [block for _, section in sections(report) for block in section]


def sections(report: Contents) -> list[tuple[str, list[Block]]]:
    """The details, with a title for each part."""
    horizons, unit = horizons_of(report), report.time_unit
    said, shown = " ".join([report.advice, *report.cautions]), _first_cautions(report)
    found = [
        (f"By {when(own.at, unit)}", [_risks(own, said, unit), _scores(own, unit)])
        for own in horizons
    ]
    if any(own.net_benefit for own in horizons):
        found.append(("Decisions", [_benefits(horizons, unit)]))
    if report.at_risk[1:]:
        found.append(("Numbers at risk", [_at_risk(report.at_risk, unit)]))
    notes = [own for own in dict.fromkeys(report.cautions + report.notes) if own not in shown]
    notes = [note for note in notes if note not in report.advice] + [
        f"At {horizon.at:.4g}, {name}: {note}"
        for horizon in horizons
        for name, side in horizon.sides.items()
        for note in side.notes
    ]
    found.append(("Whole curves", _whole_curves(report, horizons)))
    return found + ([("", ["\n".join(["Notes:", *notes])])] if notes else [])


def _benefits(horizons: list[Horizon], unit: str | None) -> Block:
    rows = [["Net benefit in 100", "threshold", *horizons[0].sides, "treat all"]]
    for horizon in horizons:
        found = horizon.net_benefit or {"threshold": []}
        count = len(found["threshold"])
        for k in sorted({count // 6, count // 3, count // 2} - {0}):
            values = (f"{100 * found[name][k]:z.3g}" for name in (*horizon.sides, "all"))
            rows.append([f"by {when(horizon.at, unit)}", percent(found["threshold"][k]), *values])
    return rows


def _at_risk(rows: list[dict[str, float]], unit: str | None) -> Block:
    names = list(rows[0])[1:]
    head = [
        "Subjects at",
        *({"at_risk": "at risk", "competing": "other causes"}.get(k, k) for k in names),
    ]
    return [head, *([when(row["at"], unit), *(f"{row[k]:,}" for k in names)] for row in rows)]


def _first_cautions(report: Contents) -> list[str]:
    cautions, room = report.cautions[:3], _CAUTION_LETTERS - max(0, len(report.advice) - 300)
    return [own for k, own in enumerate(cautions) if sum(map(len, cautions[: k + 1])) <= room]


def _observed(cell: Cell) -> str:
    return f"{percent(cell.observed)} {span(cell.observed_interval, percent)}"


def _main(horizons: list[Horizon], unit: str | None) -> Block:
    def row(horizon: Horizon) -> list[str]:
        cell, sides = horizon.overall.judged, horizon.sides.values()
        return [
            when(horizon.at, unit).removeprefix("time "),
            percent(cell.observed),
            " -> ".join(percent(getattr(cell, name)) for name in horizon.sides),
            " -> ".join(percent(side.ici) for side in sides),
            " -> ".join("n/a" if side.auroc is None else f"{side.auroc:.3f}" for side in sides),
        ]

    return [
        ["By time", "observed risk", "predicted risk", "mean gap", "AUROC"],
        *map(row, horizons),
    ]


def _risks(horizon: Horizon, said: str, unit: str | None) -> Block:
    def row(title: str, cell: Cell) -> list[str]:
        predicted = (percent(getattr(cell.judged, name)) for name in horizon.sides)
        return [title, f"{cell.judged.subjects:,}", _observed(cell.judged), *predicted]

    rows = [[f"Risk by {when(horizon.at, unit)}", "subjects", "observed", *horizon.sides]]
    rows.append(row("overall", horizon.overall))
    cited = f"by {when(horizon.at, unit)}, in raw risk group" in said
    groupings = {"risk group": horizon.calibrated or horizon.raw}
    for name, side in (groupings | ({"raw risk group": horizon.raw} if cited else {})).items():
        rows += [row(f"{name} {k}", cell) for k, cell in enumerate(side.risk_groups, 1)]
    return rows + [row(label(name), cell) for name, cell in horizon.groups.items()]


def _scores(horizon: Horizon, unit: str | None) -> Block:
    def cell(side: Side, name: str, show: Callable[[float], str]) -> str:
        value, interval = getattr(side, name), getattr(side, f"{name}_interval")
        return "n/a" if value is None else f"{show(value)} {span(interval, show)}"

    return [[f"Scores at {when(horizon.at, unit)}", *horizon.sides, "better is"]] + [
        [title, *(cell(side, name, form.format) for side in horizon.sides.values()), better]
        for name, (title, form, better) in _AT_A_HORIZON.items()
    ]


def _whole_curves(report: Contents, horizons: list[Horizon]) -> list[Block]:
    sides: dict[str, Any] = {"raw": report.raw}
    sides |= {"calibrated": report.calibrated} if report.calibrated else {}
    rows = [["Scores of whole curves", *sides, "better is"]]
    for name in report.raw:
        if report.cause is not None and report.raw[name] is None:
            continue
        title, better = _TITLES[name]
        title += f" up to {report.horizon:.4g}" if name == "ibs" else ""
        rows.append([title, *(number(values[name]) for values in sides.values()), better])
    for name, values in report.groups.items():
        title = f"Cal_margin in {label(name)}, n={values['subjects']:,}"
        rows.append([title, *(number(values[side]) for side in sides), "lower"])
    changes: list[tuple[str, Change | None, str]] = [
        (_TITLES[name][0], Change(**found), "negative") for name, found in report.change.items()
    ]
    changes += [(f"Brier at {own.at:.4g}", own.brier_change, "negative") for own in horizons]
    changes += [(f"AUROC at {own.at:.4g}", own.auroc_change, "positive") for own in horizons]
    listed = [
        [title, f"{own.value:+z.2g} ({own.low:+z.2g} to {own.high:+z.2g})", better]
        for title, own, better in changes
        if own
    ]
    head = ["Change in", "calibrated less raw", "better is"]
    return [rows, [head, *listed]] if listed else [rows]
