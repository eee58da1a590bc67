"""Say in plain words what a fit found."""

import math

from ..._state.formats import text_of
from .by_rank import FitByRank
from .terms import BELIEFS

_KINDS = [kind for kind in BELIEFS if kind != "one feature"]


def summarize(fit: FitByRank) -> str:
    subjects, events = fit.counts.tolist()
    head = f"Fitted on {subjects:,} subjects with {events:,} events."
    if events == 0:
        return f"{head} Nothing can be learned without events, so the curves are left as they are."
    chances = fit.chances.tolist()
    present = {kind for kind, chance in zip(_KINDS, chances) if chance > 0.5}
    overall, highest, lowest, early, late = fit.excess.tolist()
    findings = []
    if present and abs(math.log(overall)) > 0.1:
        findings.append(f"Overall, hazards were {_amount(overall)}.")
    if present & {"slope", "bend", "slope by shape"}:
        finding = "The error depended on the risk"
        if abs(math.log(highest / lowest)) > 0.2:
            finding = (
                f"The model was too {'sure' if highest > lowest else 'timid'} about who is at risk"
            )
        findings.append(
            f"{finding}: hazards were {_amount(highest)} in the fifth at highest risk, and "
            f"{_amount(lowest)} in the fifth at lowest risk."
        )
    if present & {"tilt", "shape", "slope by shape"}:
        findings.append(
            f"The curves had the wrong shape: at middling risk, hazards were {_amount(early)} "
            f"early on the curve, and {_amount(late)} late."
        )
    findings += _of_features(fit, "all features" in present, chances[len(_KINDS) :])
    if present and not findings:
        findings.append("The errors were real but small: hazards were within about a tenth.")
    if findings:
        ending = "The curves are corrected for this. (A hazard is the rate at which events happen.)"
        return "\n".join([head, *(f"- {finding}" for finding in findings), ending])
    caution = " With so few events, only a large error would show." if events < 100 else ""
    return (
        f"{head} There was no evidence of miscalibration, so the curves stay close to what they "
        f"were.{caution}"
    )


def _of_features(fit: FitByRank, jointly: bool, chances: list[float]) -> list[str]:
    if not chances:
        return []
    names, effects = text_of(fit.names), fit.effects.tolist()
    strongest = sorted(range(len(effects)), key=lambda k: -abs(effects[k]))
    named = [k for k in strongest if (jointly or chances[k] > 0.5) and abs(effects[k]) > 0.02][:3]
    return [
        f"The error depended on {names['described'][k]}: one standard deviation more of it meant "
        f"hazards {abs(math.expm1(effects[k])):.0%} {'above' if effects[k] > 0 else 'below'} "
        "those of the model."
        for k in named
    ]


def _amount(excess: float) -> str:
    """For the raw hazard over the calibrated one."""
    factor, side = max(excess, 1 / excess), "high" if excess > 1 else "low"
    if factor < 1.1:
        return "about right"
    if 1.85 <= factor < 2.15:
        return f"about twice too {side}"
    return f"about {factor:,.{int(factor < 10)}f} times too {side}"
