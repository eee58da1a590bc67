"""Say in plain words what a fit found."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._state.formats import text_of
from .features import Encoding

KINDS = ("level", "tilt", "shape", "slope", "bend", "slope by shape", "all features")


@dataclass(kw_only=True)
class Described(Encoding):
    counts: Tensor  # of subjects and events
    chances: Any = None  # that an error of each of `KINDS` is present, then one of each feature
    excess: Any = None  # raw over calibrated hazard: overall, at high and low risk, early and late
    by_feature: Any = None  # [F, 3]: the same where it is high, where it is low, and where missing
    unforeseen: Any = None  # the events that a background explains
    past_the_grid: Any = None  # the events after the end of their subject's grid


def summarize(fit: Described) -> str:
    subjects, events = fit.counts.tolist()
    head = f"Fitted on {subjects:,} subjects with {events:,} events."
    if fit.past_the_grid:
        head += (
            f" Of those, {int(fit.past_the_grid):,} came after the end of the curves, and bear "
            "only on later times."
        )
    if events == 0:
        return f"{head} Nothing can be learned without events, so the curves are left as they are."
    if fit.chances is None:
        return f"{head} They came from an older release, so the errors cannot be told apart."
    chances = fit.chances.tolist()
    present = {kind for kind, chance in zip(KINDS, chances) if chance > 0.5}
    overall, highest, lowest, early, late = fit.excess.tolist()
    findings = []
    if present and abs(math.log(overall)) > 0.1:
        findings.append(f"Overall, hazards were {_amount(overall)}.")
    if present & {"slope", "bend", "slope by shape"} and _amount(highest) != _amount(lowest):
        finding = "The error depended on the risk"
        if abs(math.log(highest / lowest)) > 0.2:
            finding = (
                f"The model was too {'sure' if highest > lowest else 'timid'} about who is at risk"
            )
        findings.append(
            f"{finding}: hazards were {_amount(highest)} in the fifth at highest risk, and "
            f"{_amount(lowest)} in the fifth at lowest risk."
        )
    if present & {"tilt", "shape", "slope by shape"} and _amount(early) != _amount(late):
        findings.append(
            f"The curves had the wrong shape: at middling risk, hazards were {_amount(early)} "
            f"early on the curve, and {_amount(late)} late."
        )
    if fit.unforeseen is not None and fit.unforeseen > 0.5:
        findings.append(
            f"The model gave far too little chance to about {float(fit.unforeseen):,.0f} of the "
            "events, so a hazard is added at the times when they happened."
        )
    findings += _of_features(fit, "all features" in present, chances[len(KINDS) :])
    if present and not findings:
        findings.append("There were errors, but they were small or cancelled out on average.")
    if findings:
        ending = "The curves are corrected for this. (A hazard is the rate at which events happen.)"
        return "\n".join([head, *(f"- {finding}" for finding in findings), ending])
    caution = " With so few events, only a large error would show." if events < 100 else ""
    return (
        f"{head} There was no evidence of miscalibration, so the curves stay close to what they "
        f"were.{caution}"
    )


def _of_features(fit: Any, jointly: bool, chances: list[float]) -> list[str]:
    if not chances:
        return []
    names, matters = text_of(fit.names)["described"], [jointly or c > 0.5 for c in chances]
    if fit.by_feature is None:  # format version 2
        return _strongest(
            (
                effect,
                f"The error depended on {name}: one standard deviation more of it meant "
                f"hazards {abs(math.expm1(effect)):.0%} {'above' if effect > 0 else 'below'} "
                "those of the model.",
            )
            for name, effect, shown in zip(names, fit.effects.tolist(), matters)
            if shown and abs(effect) > 0.02
        )
    numbers, sources, found = fit.widths.shape[0], fit.sources.tolist(), []
    for k, (name, (high, low, missing)) in enumerate(zip(names, fit.by_feature.tolist())):
        if k >= numbers:  # the regression may blame any category for a difference between them
            peers = [
                numbers + j for j, source in enumerate(sources) if source == sources[k - numbers]
            ]
            if any(matters[j] for j in peers) and abs(math.log(high)) > 0.15:
                found.append((math.log(high), f"Where {name}, hazards were {_amount(high)}."))
        elif matters[k]:
            if abs(math.log(high / low)) > 0.1:
                words = f"{_amount(high)} where it is high, and {_amount(low)} where it is low"
                found.append(
                    (math.log(high / low), f"The error depended on {name}: hazards were {words}.")
                )
            if abs(math.log(missing)) > 0.15:
                found.append(
                    (
                        math.log(missing),
                        f"Where {name} is missing, hazards were {_amount(missing)}.",
                    )
                )
    return _strongest(found)


def _strongest(findings: Iterable[tuple[float, str]]) -> list[str]:
    return [words for _, words in sorted(findings, key=lambda found: -abs(found[0]))[:3]]


def _amount(excess: float) -> str:
    """For the raw hazard over the calibrated one."""
    factor, side = max(excess, 1 / excess), "high" if excess > 1 else "low"
    if factor < 1.1:
        return "about right"
    if 1.85 <= factor < 2.15:
        return f"about twice too {side}"
    return f"about {factor:,.{int(factor < 10)}f} times too {side}"
