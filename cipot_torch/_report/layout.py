"""What a printed report says, and in which order."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from .horizons import Entry
from .tables import Block, label, number, percent, span
from .verdict import RAW_GROUP

if TYPE_CHECKING:
    from .report import Report

_TITLES = {
    "cal_margin": "Cal_margin (lower)",
    "d_cal_p": "D-calibration p (higher)",
    "cal_ws": "Cal_ws (lower)",
    "c_index": "Harrell's C (higher)",
    "antolini": "Antolini's C (higher)",
    "ibs": "IBS (lower)",
    "mae_po": "MAE-PO (lower)",
    "tail_medians": "medians by the tail rule",
}
_AT_A_HORIZON = {
    "ratio": ("ratio (1)", "{:.2f}"),
    "slope": ("slope (1)", "{:.2f}"),
    "ici": ("ICI (0)", "{:.3f}"),
    "brier": ("Brier (lower)", "{:.3f}"),
    "auroc": ("AUROC (higher)", "{:.3f}"),
}
_TERMS = """\
Risk: the chance of the event by that time. Observed: its Kaplan-Meier estimate. Brackets hold 95% \
intervals. Risk groups run from the lowest predicted risk to the highest.
Material gap: one beyond noise, and of 5 points of risk or, for rare events, a quarter of it.
Ratio: observed over predicted risk. Slope: below 1, predictions are too extreme; above, too timid.
ICI: the mean gap between predicted and observed risk. Brier: the mean squared error; IBS is its \
mean over time.
AUROC, C: how often the subject with the earlier event had the higher risk; 0.5 is chance.
Cal_margin, D-calibration: how evenly events fall along the curves. CiPOT optimises this, so it \
does not decide the verdict. Cal_ws: the same in the worst subgroup.
MAE-PO: the mean error of the median time. Tail rule: a straight line past the grid."""


def blocks(report: "Report") -> list[Block]:
    sides = ["raw", "calibrated"] if report.calibrated else ["raw"]
    found: list[Block] = []
    if report.verdict:
        found.append(f"Verdict: {report.verdict}. {report.advice}")
    found.append(f"{report.subjects:,} subjects, {report.events:,} events.")
    found += [_risks(entry, sides, RAW_GROUP in report.advice) for entry in report.horizons]
    found += [_scores(entry, sides) for entry in report.horizons]
    found += _of_the_paper(report, sides)
    notes = [note for note in report.notes if note not in report.advice]
    notes += [
        f"At {entry['at']:.4g}, {side}: {note}"
        for entry in report.horizons
        for side in sides
        for note in entry[side]["notes"]
    ]
    return [*found, *(["\n".join(["Notes:", *notes])] if notes else []), _TERMS]


def _risks(entry: Entry, sides: list[str], cited: bool) -> Block:
    def row(title: str, cell: Entry) -> list[str]:
        observed = f"{percent(cell['observed'])} {span(cell['observed_interval'], percent)}"
        return [title, f"{cell['subjects']:,}", observed, *(percent(cell[side]) for side in sides)]

    rows = [[f"Risk by time {entry['at']:.4g}", "subjects", "observed", *sides]]
    rows.append(row("overall", entry["overall"]))
    for side, name in {sides[-1]: "risk group", **({"raw": RAW_GROUP} if cited else {})}.items():
        rows += [row(f"{name} {k}", cell) for k, cell in enumerate(entry[side]["risk_groups"], 1)]
    return rows + [row(label(name), cell) for name, cell in entry["groups"].items()]


def _scores(entry: Entry, sides: list[str]) -> Block:
    def cell(found: Entry, name: str, show: Callable[[float], str]) -> str:
        value = found[name]
        return "n/a" if value is None else f"{show(value)} {span(found[f'{name}_interval'], show)}"

    return [[f"At time {entry['at']:.4g} (best)", *sides]] + [
        [title, *(cell(entry[side], name, form.format) for side in sides)]
        for name, (title, form) in _AT_A_HORIZON.items()
    ]


def _of_the_paper(report: "Report", sides: list[str]) -> list[Block]:
    def change(found: dict[str, float] | None) -> str:
        return "" if found is None else "{value:+.2g} ({low:+.2g} to {high:+.2g})".format(**found)

    rows = [["Whole curves (better)", *sides]]
    for name in report.raw:
        title = f"IBS up to {report.horizon:.4g} (lower)" if name == "ibs" else _TITLES[name]
        rows.append([title, *(number(getattr(report, side)[name]) for side in sides)])
    for name, values in report.groups.items():
        title = f"Cal_margin in {label(name)}, n={values['subjects']:,}"
        rows.append([title, *(number(values[side]) for side in sides)])
    changes = [[_TITLES[name], change(found)] for name, found in report.change.items()]
    changes += [
        [f"Brier at {entry['at']:.4g} (lower)", change(entry["brier_change"])]
        for entry in report.horizons
        if entry["brier_change"]
    ]
    return [rows, [["Change (better)", "calibrated less raw"], *changes]] if changes else [rows]
