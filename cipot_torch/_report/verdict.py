"""Which curves to use, judged by observed risks and not by what a calibrator optimises."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

from .._warnings import MISTAKE
from .horizons import Entry
from .tables import label, percent, span

FALSE_ALARMS = 0.05  # the chance that noise alone shows a gap in any cell of a side
ABSOLUTE = 0.05  # a gap of this much risk matters
# So does this factor, if the gap is this share of the overall risk.
RELATIVE, OF_OVERALL = 1.25, 0.2
RAW_GROUP = "raw risk group"  # each side ranks the subjects by its own risks
_FEWEST_EVENTS = 100  # to show that there is no gap


class Gap(NamedTuple):
    size: float
    at: float
    where: str
    cell: Entry


def decide(
    horizons: list[Entry], brier_change: dict[str, float] | None, faults: list[str], auto: bool
) -> tuple[str, str]:
    """The verdict, and a few sentences that give it and say what to do next."""
    if faults:
        mistaken = [fault for fault in faults if fault.startswith(MISTAKE)]
        return "neither", f"Use neither set of curves yet. {(mistaken or faults)[0]}"
    raw, small = _gaps(horizons, "raw"), _too_small(horizons)
    if horizons[0]["calibrated"] is None:
        if raw:
            return "neither", (
                f"Do not rely on these risks: {_describe(raw[0], 'raw')}. Next: fit `AutoCiPOT` "
                "on other held-out subjects, and evaluate again."
            )
        return "raw", f"Use the raw curves: they show no material gap to what was observed.{small}"
    calibrated = _gaps(horizons, "calibrated")
    better = brier_change is not None and brier_change["high"] < 0
    worse = brier_change is not None and brier_change["low"] > 0
    if not raw and (calibrated or worse):
        harm = (
            _describe(calibrated[0], "calibrated")
            if calibrated
            else "calibration harms the Brier score"
        )
        return "raw", f"Use the raw curves: they show no material gap, but {harm}.{small}"
    left = [gap for gap in raw if abs(gap.cell["calibrated"] - gap.cell["observed"]) > gap.size / 2]
    if calibrated or worse or (left and not better):
        gap = (calibrated or left or raw)[0]
        found = _describe(gap, "calibrated")
        if worse and not calibrated:
            found = f"{_describe(gap, 'raw')}, and calibration worsens the Brier score"
        if better:
            found = f"calibration improves the Brier score, but {found}"
        step = "calibrate on more subjects, with `features` if groups differ, or improve the model"
        step = step if auto else "calibrate with `AutoCiPOT`, and evaluate again"
        return "neither", f"Use neither set of curves yet: {found}. Next: {step}."
    if better or raw:
        return "calibrated", (
            "Use the calibrated curves: they are better than the raw ones beyond noise, and no "
            f"material gap to what was observed remains.{small}"
        )
    return "either", (
        "Use either set of curves: neither shows a material gap to what was observed, and they do "
        f"not clearly differ. The raw ones are simpler to keep.{small}"
    )


def _cells(horizons: list[Entry], side: str) -> Iterator[tuple[Entry, str, Entry]]:
    for entry in horizons:
        yield entry, "overall", entry["overall"]
        groups = entry[side]["risk_groups"]
        kind = RAW_GROUP if side == "raw" and entry["calibrated"] else "risk group"
        for number, cell in enumerate(groups, 1):
            yield entry, f"in {kind} {number} of {len(groups)}", cell
        for name, cell in entry["groups"].items():
            yield entry, f"in the group {label(name)}", cell


def _gaps(horizons: list[Entry], side: str) -> list[Gap]:
    """The material ones, largest first. Each must pass a likelihood-ratio test, by Bonferroni."""
    cells = [found for found in _cells(horizons, side) if found[2]["observed"] is not None]
    needed, gaps = NormalDist().inv_cdf(FALSE_ALARMS / 2 / len(cells)) ** 2, []
    for entry, where, cell in cells:
        seen, predicted = cell["observed"], min(max(cell[side], 1e-6), 1 - 1e-6)
        pairs = (seen, predicted), (1 - seen, 1 - predicted)
        surprise = 2 * cell["effective_subjects"] * sum(a * math.log(a / b) for a, b in pairs if a)
        size = abs(seen - predicted)
        relative = max(seen, predicted) >= RELATIVE * min(seen, predicted)
        large = size >= ABSOLUTE or (relative and size >= OF_OVERALL * entry["overall"]["observed"])
        if surprise > needed and large:
            gaps.append(Gap(size, entry["at"], where, cell))
    return sorted(gaps, key=lambda gap: -gap.size)


def _describe(gap: Gap, side: str) -> str:
    cell = gap.cell
    return (
        f"by time {gap.at:.4g}, {gap.where}, the {side} risk is {percent(cell[side])} where "
        f"{percent(cell['observed'])} {span(cell['observed_interval'], percent)} was observed"
    )


def _too_small(horizons: list[Entry]) -> str:
    events = max(entry["events"] for entry in horizons)
    widest = max(high - low for low, high in (e["overall"]["observed_interval"] for e in horizons))
    if events >= _FEWEST_EVENTS and widest <= 3 * ABSOLUTE:
        return ""
    return (
        f" With {events:,} events the test set is too small to tell for sure: a gap could hide. "
        "Next: evaluate on more subjects."
    )
