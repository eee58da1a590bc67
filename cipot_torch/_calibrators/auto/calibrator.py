"""From a conformal set to a table of maps, and from a subject to its map."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._docstrings import documented
from ..._inputs.checks import Checks
from ..._kernels import Curves, Maps, Ranking
from ..._kernels.reference.maps import Map
from ..._state.public_names import pickled_from
from ..base import Calibrator
from ..conformal_set import Rows, Subjects
from ..method import Method, require_as_fitted
from ..ranks import area_column, by_area, fit_ranks, rank
from . import features
from .by_rank import FitByRank, maps_by_rank
from .exposure import END, FLOOR, ExposureTable, bin_edges, to_hazards
from .regression import Regression, regress
from .summary import summarize
from .terms import ANCHORS, REACH

_NEAR_THE_ENDS = [0, FLOOR, 1e-4, 2e-3, 0.01, 0.025, 0.975, 1]
_ENDLESS = 1e9  # the cumulative hazard at a height of 0


class RegressedMaps(Method):
    arguments: ClassVar = {"features": "[N, F] or a data frame, on all calls or on none."}
    record, keeps_order = FitByRank, False

    def needs(self, fit: FitByRank) -> list[str]:
        return [] if fit.widths is None else ["features"]

    def read_subjects(
        self, curves: Curves, given: dict[str, Any], fit: Any, checks: Checks
    ) -> Rows:
        require_as_fitted(self, fit, given)
        rows = (
            features.read_columns(given["features"], curves.values, fit, checks)
            if given
            else Rows({}, {})
        )
        return Rows(area_column(curves, fit) | rows.columns, rows.names)

    def fit_maps(self, subjects: Subjects) -> FitByRank:
        scores, columns = subjects.scores, subjects.columns
        fit, encoding = fit_ranks(columns), features.Encoding()
        normal = torch.special.ndtri(fit.ranks).clamp(-REACH, REACH)
        fit.ranks = (normal + REACH) * (ANCHORS - 1) / (2 * REACH)  # as places among the anchors
        observed = to_hazards(scores)
        edges, table = bin_edges(observed), scores.high.new_zeros(len(scores.high), 0)
        if "features" in columns:
            encoding = features.fit_encoding(subjects)
            table = features.encode(encoding, columns)
        cells = ExposureTable(observed, rank(fit, columns).round().long(), edges, ANCHORS)
        nothing = edges.new_zeros(cells.shape)
        found = Regression(
            nothing, table.new_zeros(table.shape[1]), nothing[0, :0], nothing, nothing
        )
        if observed.event.any():
            found = regress(cells, edges, table[cells.subject])
        knots, hazards = _tabulate(edges, found.log_rate, bool((scores.high <= FLOOR).any()))
        heights = (-hazards).exp().cummax(1).values
        middle = Map(knots[None], heights[None, ANCHORS // 2])
        return FitByRank(
            **vars(fit),
            **vars(encoding),
            **({"hazards": hazards, "effects": found.effects} if table.shape[1] else {}),
            knots=knots,
            heights=heights,
            percentiles=middle.invert(self.levels[None])[0],
            counts=torch.tensor([len(scores.event), scores.event.sum()]),
            chances=found.chances,
            excess=_excess(found),
        )

    def choose_maps(self, fit: FitByRank, subjects: Rows, checks: Checks) -> Maps:
        return maps_by_rank(fit, subjects.columns)

    def ranking(self, fit: FitByRank) -> Ranking | None:
        return None if self.needs(fit) else by_area(fit)


def _tabulate(edges: Tensor, log_rate: Tensor, outlived: bool) -> tuple[Tensor, Tensor]:
    """Knots [K], and the calibrated cumulative hazard there [anchors, K]."""
    at_edges, even = (-edges[1:-1]).exp(), torch.arange(1, 20, dtype=torch.float64) / 20
    even = even[((even[:, None] - at_edges).abs() > 0.015).all(1)]
    knots = torch.cat([at_edges, even, edges.new_tensor(_NEAR_THE_ENDS)]).unique()
    reached = (-knots.log()).clamp(0, END)[:, None].clamp(edges[:-1], edges[1:]) - edges[:-1]
    hazards = (log_rate.exp() @ reached.T).clamp(max=_ENDLESS)
    if not outlived:  # only subjects who outlived their curves can show that g(0) is above 0
        hazards[:, 0] = _ENDLESS
    return knots, hazards


def _excess(found: Regression) -> Tensor:
    """Raw over calibrated hazard: overall, in the outer fifths of risk, and early and late."""
    score = torch.linspace(-REACH, REACH, ANCHORS)
    parts = [score.isfinite(), score < -0.84, score > 0.84]
    ratios = [(found.exposure[p].sum() + 1e-9) / (found.events[p].sum() + 1e-9) for p in parts]
    passed = found.events.sum(0).cumsum(0)
    bins = torch.searchsorted(passed, passed[-1] * passed.new_tensor([0.15, 0.9]))
    return torch.cat([torch.stack(ratios), (-found.log_rate[ANCHORS // 2, bins]).exp()])


@pickled_from("cipot_torch")
@documented
class AutoCiPOT(Calibrator, method=RegressedMaps):
    """Correct each kind of error as far as the data show it, and leave a right model alone.

    The calibrated hazard is the raw one times a factor that may depend on the place on the curve,
    on the subject's risk rank and on `features`. This method is the library's own, and has no
    finite-sample guarantee. Subjects may change order.

    `fit`, `update`, `forward` and `inverse` take `features=`, [N, F] with F at most 100, on all
    calls or on none.

    >>> import torch
    >>> times, duration = torch.linspace(0, 5, 40), -torch.linspace(0.01, 0.99, 200).log()
    >>> curves = torch.exp(-2 * times).expand(200, -1)  # the true hazard is 1, and not 2
    >>> calibrator = AutoCiPOT().fit(curves, times, torch.ones(200), duration)
    >>> round(calibrator(curves[:1], times, at=0.7).item(), 1)
    0.5
    """

    def __init__(
        self, *, interpolation: str = "pchip", resolution: float = 0.0, validate: bool = True
    ) -> None:
        super().__init__(validate, interpolation=interpolation, resolution=resolution)

    def summary(self) -> str:
        """Say what was corrected and by how much, or that nothing was found.

        Returns:
            A few lines in plain words.
        """
        return summarize(self._method.open(self._fit_holder.require(self, Checks(self.validate))))
