"""The findings as sentences: the advice, and the cautions that go with it."""

from .contents import Citations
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


class Wording:
    """Writes the `advice` and then the `cautions`, so that no finding is named twice.

    Args:
        unit: of time.
        recommended: the calibrator to suggest.
        uses_recommended: whether the calibrated curves come from it already.
    """

    def __init__(
        self, findings: Findings, unit: str | None, recommended: str, uses_recommended: bool
    ) -> None:
        self._findings = findings
        self._unit = unit
        self._recommended = recommended
        self._uses_recommended = uses_recommended
        self._named_gaps: list[Gap] = []
        self._named_losses: list[Horizon] = []
        self.advice = self._advice()
        self.cautions = self._cautions()

    @property
    def citations(self) -> Citations:
        return Citations(
            notes=self._findings.faults[:1],
            raw_groups_at=[gap.place.at for gap in self._named_gaps if _is_in_raw_group(gap)],
        )

    def _advice(self) -> str:
        if self._findings.conclusive:
            return self._choice()
        return (
            f"Too little data: with {self._findings.events:,} events the test set is too small to "
            f"tell for sure, so evaluate on more subjects. {self._choice()}"
        )

    def _choice(self) -> str:
        findings = self._findings
        if findings.faults:
            return f"Use neither set of curves yet. {findings.faults[0]}"
        if "calibrated" not in findings.gaps:
            return self._without_calibrator()
        if findings.verdict == "raw":
            state = "no gap is certain" if findings.gaps["raw"] else "they show no material gap"
            return f"Use the raw curves: {state}, but {self._harm()}."
        if findings.verdict == "calibrated":
            return self._for_calibrated()
        if findings.verdict == "neither":
            return self._for_neither()
        return (
            "Use either set of curves: neither shows a material gap to what was observed, and they "
            "do not clearly differ. The raw ones are simpler to keep."
        )

    def _without_calibrator(self) -> str:
        gaps = self._findings.gaps["raw"]
        if not gaps:
            return "Use the raw curves: they show no material gap to what was observed."
        opening = "Do not rely on these risks" if gaps[0].shown else "These risks look off"
        return (
            f"{opening}: {self._name_gap(gaps[0])}. Next: fit `{self._recommended}` on other "
            "held-out subjects, and evaluate again."
        )

    def _for_calibrated(self) -> str:
        gaps = self._findings.gaps
        state = "no gap in them is certain" if gaps["calibrated"] else "they show no material gap"
        if gaps["raw"]:
            reason = f"The raw ones are off: {self._name_gap(gaps['raw'][0])}"
        else:
            reason = "Their Brier score is better too"
        return f"Use the calibrated curves: {state}. {reason}."

    def _for_neither(self) -> str:
        findings = self._findings
        reason = self._harm()
        if not findings.shown("calibrated"):
            reason = f"{self._name_gap(findings.gaps['raw'][0])}, and {reason}"
        elif findings.brier == "better":
            reason = f"calibration improves the Brier score, but {reason}"
        if self._uses_recommended:
            step = (
                "calibrate on more subjects, with `features` if groups differ, or improve the model"
            )
        else:
            step = f"calibrate with `{self._recommended}`, and evaluate again"
        return f"Use neither set of curves yet: {reason}. Next: {step}."

    def _harm(self) -> str:
        """The strongest reason against the calibrated curves."""
        findings = self._findings
        if shown := findings.shown("calibrated"):
            return self._name_gap(shown[0])
        if findings.lost:
            return self._name_loss(findings.lost[0])
        if findings.brier == "worse":
            return "calibration worsens the Brier score"
        return self._name_gap(findings.gaps["calibrated"][0])

    def _cautions(self) -> list[str]:
        """What is off in the curves that may be used, beyond what the advice has named."""
        cautions = []
        for horizon in self._findings.lost:
            if horizon not in self._named_losses:
                clause = self._name_loss(horizon)
                cautions.append(f"{clause[0].upper()}{clause[1:]}.")
        for gap in self._worst_gap_at_each_horizon():
            if gap not in self._named_gaps:
                opening = "A gap is shown" if gap.shown else "A possible gap"
                cautions.append(f"{opening}: {self._name_gap(gap)}.")
        if self._findings.blind:
            cautions.append(_BLIND)
        return cautions

    def _worst_gap_at_each_horizon(self) -> list[Gap]:
        """Of the curves that may be used. After a fault, gaps mean nothing."""
        findings = self._findings
        if findings.faults:
            return []
        uses_raw = findings.verdict == "raw" or "calibrated" not in findings.gaps
        worst: dict[float, Gap] = {}
        for gap in findings.gaps["raw" if uses_raw else "calibrated"]:
            worst.setdefault(gap.place.at, gap)
        return list(worst.values())

    def _name_loss(self, horizon: Horizon) -> str:
        self._named_losses.append(horizon)
        before, after = (side.auroc for side in horizon.sides.values())
        return (
            f"calibration costs discrimination: at {when(horizon.at, self._unit)} the AUROC falls "
            f"from {before:.2f} to {after:.2f}"
        )

    def _name_gap(self, gap: Gap) -> str:
        self._named_gaps.append(gap)
        cell = gap.cell
        return (
            f"by {when(gap.place.at, self._unit)}, {_where(gap)}, the {gap.side} risk is "
            f"{percent(cell.predicted(gap.side))} where {percent(cell.observed)} "
            f"{span(cell.observed_interval, percent)} was observed"
        )


def _where(gap: Gap) -> str:
    place = gap.place
    if place.kind == "overall":
        return "overall"
    if place.kind == "group":
        return f"in the group {label(place.label)}"
    number, count = place.label
    grouping = "raw risk group" if _is_in_raw_group(gap) else "risk group"
    return f"in {grouping} {number} of {count}"


def _is_in_raw_group(gap: Gap) -> bool:
    """Beside a calibrator, a plain "risk group" is one of the calibrated risks."""
    return gap.place.kind == "raw" and gap.cell.calibrated is not None
