"""The findings as sentences: the advice, and the cautions that go with it."""

from .._support.warnings import MISTAKE
from .findings import Findings, Gap
from .records import Horizon
from .tables import label, percent, span, when

BY_RISK_GROUPS = (
    "Dropout depends on the predicted risk, so observed risks are means over risk groups. "
    "The Brier score, AUROC and ratio assume otherwise, and may be biased."
)
_BLIND = (
    "The model is not seen to discriminate: its AUROC may be 0.5. Calibration cannot mend that."
)


def advice(found: Findings, recommended_calibrator: bool) -> str:
    opening = (
        f"Too little data: with {found.events:,} events the test set is too small to tell for "
        "sure, so evaluate on more subjects. "
    )
    return ("" if found.conclusive else opening) + _choice(found, recommended_calibrator)


def cautions(found: Findings, said: str) -> list[str]:
    """What is off in the curves that may be used, beyond what the advice has `said`."""
    verdict, sentences = found.verdict, [_lost(horizon, found) for horizon in found.lost]
    side = "raw" if verdict == "raw" or "calibrated" not in found.gaps else "calibrated"
    seen = set()
    for gap in [] if found.faults else found.gaps[side]:
        if gap.place.at not in seen and _gap(gap, found) not in said:  # the largest at each horizon
            sentences.append(
                f"{'a gap is shown' if gap.shown else 'a possible gap'}: {_gap(gap, found)}"
            )
        seen.add(gap.place.at)
    sentences = [f"{own[0].upper()}{own[1:]}." for own in sentences if own not in said]
    return sentences + [_BLIND] * found.blind


def _choice(found: Findings, recommended_calibrator: bool) -> str:
    verdict, raw, calibrated = found.verdict, found.gaps["raw"], found.gaps.get("calibrated")
    if found.faults:
        mistaken = [fault for fault in found.faults if fault.startswith(MISTAKE)]
        return f"Use neither set of curves yet. {(mistaken or found.faults)[0]}"
    state = "no gap is certain" if raw else "they show no material gap"
    if calibrated is None:
        if not raw:
            return f"Use the raw curves: {state} to what was observed."
        opening = "Do not rely on these risks" if raw[0].shown else "These risks look off"
        return (
            f"{opening}: {_gap(raw[0], found)}. Next: fit `AutoCiPOT` on other held-out subjects, "
            "and evaluate again."
        )
    if verdict == "raw":
        return f"Use the raw curves: {state}, but {_harm(found)}."
    if verdict == "neither":
        reason = _harm(found)
        if not found.shown("calibrated"):
            reason = f"{_gap(raw[0], found)}, and {reason}"
        elif found.brier == "better":
            reason = f"calibration improves the Brier score, but {reason}"
        step = "calibrate on more subjects, with `features` if groups differ, or improve the model"
        if not recommended_calibrator:
            step = "calibrate with `AutoCiPOT`, and evaluate again"
        return f"Use neither set of curves yet: {reason}. Next: {step}."
    if verdict == "either":
        return (
            "Use either set of curves: neither shows a material gap to what was observed, and they "
            "do not clearly differ. The raw ones are simpler to keep."
        )
    left = "no gap in them is certain" if calibrated else "they show no material gap"
    reason = (
        f"The raw ones are off: {_gap(raw[0], found)}" if raw else "Their Brier score is better too"
    )
    return f"Use the calibrated curves: {left}. {reason}."


def _harm(found: Findings) -> str:
    """The strongest reason against the calibrated curves."""
    if shown := found.shown("calibrated"):
        return _gap(shown[0], found)
    if found.lost:
        return _lost(found.lost[0], found)
    if found.brier == "worse":
        return "calibration worsens the Brier score"
    return _gap(found.gaps["calibrated"][0], found)


def _lost(horizon: Horizon, found: Findings) -> str:
    before, after = (side.auroc for side in horizon.sides.values())
    return (
        f"calibration costs discrimination: at {when(horizon.at, found.unit)} the AUROC falls "
        f"from {before:.2f} to {after:.2f}"
    )


def _gap(gap: Gap, found: Findings) -> str:
    (at, kind, name), cell = gap.place, gap.cell
    where = "overall" if kind == "overall" else f"in the group {label(name)}"
    if kind in ("raw", "calibrated"):
        own = "raw " * (kind == "raw" and cell.calibrated is not None)
        where = f"in {own}risk group {name[0]} of {name[1]}"
    return (
        f"by {when(at, found.unit)}, {where}, the {gap.side} risk is "
        f"{percent(getattr(cell, gap.side))} where {percent(cell.observed)} "
        f"{span(cell.observed_interval, percent)} was observed"
    )
