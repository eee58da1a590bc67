"""The scores of whole curves, as against those at one horizon."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._inputs.options import read_seed
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import RiskTable
from ..metrics import UndefinedMetricError
from ..metrics._brier import integrated_errors
from ..metrics._calibration import excess, flatness, level_values, margin, mean_excess
from ..metrics._pseudo_observations import absolute_error
from ..metrics._ranking import antolini, harrell
from ..metrics._slab import search
from .bootstrap import paired_bootstrap
from .comparison import Comparison
from .contents import Contents, Values

STEPS = 7  # of the progress bar, for each side and without Cal_ws
_MOST_PAIRED, _FEWEST_PAIRED_EVENTS = 10_000, 2_000  # of Antolini's C
_OF_SCORES = ("cal_margin", "d_cal_p", "tail_medians")
_OF_PLAIN_COHORTS = ("cal_ws", "c_index", "antolini", "mae_po")
_NO_CURVE = (
    "Under competing risks a cause may never happen, so Cal_margin, D-calibration, the C-indices "
    "and MAE-PO have no meaning. AUROC judges the ranking."
)
_NOT_PLAIN = (
    "Cal_ws, the C-indices and MAE-PO take neither weights nor entry times, so they are left out. "
    "AUROC judges the ranking."
)


class WholeCurves:
    def __init__(
        self,
        comparison: Comparison,
        outcomes: Outcomes,
        table: RiskTable,
        features: Tensor | None,
        seed: int,
    ) -> None:
        self._comparison, self._outcomes, self._table = comparison, outcomes, table
        self._features, self._seed = features, seed
        self._errors: dict[str, Tensor] = {}
        self.scores = comparison.scores(outcomes) if comparison.cause is None else {}

    def add_to(
        self,
        report: Contents,
        groups: dict[Any, Tensor],
        resamples: int,
        advance: Callable[[], None],
    ) -> None:
        scores, outcomes, notes = self.scores, self._outcomes, {}
        absent: tuple[str, ...] = () if outcomes.plain else _OF_PLAIN_COHORTS
        if not scores or absent:
            absent = absent if scores else _OF_SCORES + _OF_PLAIN_COHORTS
            notes[_NOT_PLAIN if scores else _NO_CURVE] = True
        elif isinstance(some := self._sample(), Tensor):
            notes[f"Antolini's C is estimated on a random sample of {len(some):,} subjects."] = True
        for side in self._comparison.sides:
            values: Values = {}
            for name, metric in self._metrics(side, report.horizon).items():
                try:
                    values[name] = None if name in absent else metric().item()
                except UndefinedMetricError as error:
                    values[name], notes[f"{name}: {error}"] = None, True
                advance()
            setattr(report, side, values)
        report.notes = list(notes)
        if report.calibrated is not None and resamples:
            errors = self._errors
            gain = errors["calibrated"] - errors["raw"] if errors else None
            parts = [excess(own, level_values(9, own)) for own in scores.values()]
            report.change = paired_bootstrap(
                parts, gain, outcomes, resamples, read_seed(self._seed)
            )
        if not scores:
            return
        levels, steps = (level_values(count, scores["raw"]) for count in (9, 49))
        for label, rows in groups.items():
            inside = {side: margin(own.select(rows), levels).item() for side, own in scores.items()}
            report.groups[label] = {"subjects": len(rows), **inside}
        shares = {side: mean_excess(own, steps) + steps for side, own in scores.items()}
        report.shares = {k: [0.0, *v.tolist(), 1.0] for k, v in {"level": steps, **shares}.items()}

    def _metrics(self, side: str, horizon: float) -> dict[str, Callable[[], Tensor]]:
        predictions, outcomes, start = (
            self._comparison.sides[side],
            self._outcomes,
            self._comparison.given or 0.0,
        )
        if self.scores:
            own, some = self.scores[side], self._sample()
            levels = level_values(9, own)
            medians = predictions.inverse(levels.new_tensor([[0.5]]))[:, 0]

        def ibs() -> Tensor:
            self._errors[side] = integrated_errors(
                predictions, outcomes, self._table, horizon, start=start
            )
            return self._errors[side].mean()

        def mae_po() -> Tensor:
            if (endless := medians.isinf()).any():
                raise UndefinedMetricError(f"{endless.sum()} {side} curves never fall to 0.5.")
            return absolute_error(medians, outcomes, self._table)

        def cal_ws() -> Tensor:
            assert self._features is not None
            return search(own, self._features, levels, read_seed(self._seed)).calibration

        return {
            "cal_margin": lambda: margin(own, levels),
            "d_cal_p": lambda: flatness(own, 10).p_value,
            **({} if self._features is None else {"cal_ws": cal_ws}),
            "c_index": lambda: harrell(-medians, outcomes),
            "antolini": lambda: antolini(predictions.select(some), outcomes.select(some)),
            "ibs": ibs,
            "mae_po": mae_po,
            "tail_medians": lambda: (medians > predictions.curves.times[:, -1]).sum(),
        }

    def _sample(self) -> Tensor | slice:
        """Rows of about `_MOST_PAIRED` subjects, or of more if that would leave few events."""
        event = self._outcomes.event
        size = max(_MOST_PAIRED, _FEWEST_PAIRED_EVENTS * len(event) // max(1, int(event.sum())))
        if size >= len(event):
            return slice(None)
        order = torch.randperm(len(event), generator=read_seed(self._seed), device="cpu")
        return order[:size].to(event.device)
