"""From a conformal set to a table of maps, and from a subject to its map."""

import torch
from torch import Tensor

from ... import _kernels as kernels
from ..._inputs.checks import Checks
from ..._kernels import Maps, Ranking
from ..._kernels.reference.maps import Map
from ..._state.formats import Fit, text_tensor
from ..._state.public_names import pickled_from
from ..._tensors import gather_blocks
from ..base import Calibrator
from ..conformal_set import Rows, Subjects
from ..method import Method
from ..ranks import between_anchors, by_area, fit_ranks, rank
from ..traits import fitted_with_features
from . import features
from .exposure import END, FLOOR, Table, bin_edges, to_hazards
from .regression import Found, regress
from .summary import summarize
from .terms import ANCHORS, REACH

_NEAR_THE_ENDS = [0, FLOOR, 1e-4, 2e-3, 0.01, 0.025, 0.975, 1]
_ENDLESS = 1e9  # the cumulative hazard at a height of 0


class RegressedMaps(Method):
    kind, keyword, traits = "AutoCiPOT", "features", ("area", "features")

    def fit_maps(self, subjects: Subjects) -> Fit:
        scores, columns = subjects.scores, subjects.columns
        fit = fit_ranks(columns)
        normal = torch.special.ndtri(fit["ranks"]).clamp(-REACH, REACH)
        fit["ranks"] = (normal + REACH) * (ANCHORS - 1) / (2 * REACH)  # as places among the anchors
        observed = to_hazards(scores)
        edges, table = bin_edges(observed), scores.high.new_zeros(len(scores.high), 0)
        if "features" in columns:
            fit |= features.fit_encoding(columns)
            fit["names"] = text_tensor(_described(subjects, fit))
            table = features.encode(fit, columns)
        cells = Table(observed, rank(fit, columns).round().long(), edges, ANCHORS)
        nothing = edges.new_zeros(cells.shape)
        found = Found(nothing, table.new_zeros(table.shape[1]), nothing[0, :0], nothing, nothing)
        if observed.event.any():
            found = regress(cells, edges, table[cells.subject])
        knots, hazards = _tabulate(edges, found.log_rate, bool((scores.high <= FLOOR).any()))
        heights = (-hazards).exp().cummax(1).values
        if "features" in columns:
            fit |= {"hazards": hazards, "effects": found.effects}
        middle = Map(knots[None], heights[None, ANCHORS // 2])
        return fit | {
            "knots": knots,
            "heights": heights,
            "percentiles": middle.invert(self.levels[None])[0],
            "counts": torch.tensor([len(scores.event), scores.event.sum()]),
            "chances": found.chances,
            "excess": _excess(found),
        }

    def choose_maps(self, tables: Fit, subjects: Rows, checks: Checks) -> Maps:
        knots, heights, traits = tables["knots"], tables["heights"], subjects.columns
        row, share = between_anchors(rank(tables, traits), ANCHORS, heights.dtype)
        if "features" not in traits:
            return Maps(knots, heights, row, share)
        features.check_like_fitted(tables, traits, checks)

        def own_heights(rows: slice) -> Tensor:
            table = features.encode(tables, {name: own[rows] for name, own in traits.items()})
            ratio = (table * tables["effects"]).sum(1, keepdim=True).clamp(-10, 10).exp()
            lower, upper = tables["hazards"][row[rows]], tables["hazards"][row[rows] + 1]
            hazards = ratio * (lower + share[rows, None] * (upper - lower))
            return (-hazards).exp().to(heights.dtype).cummax(1).values  # exp may wobble

        parts = kernels.row_blocks(share, 4 * knots.shape[1] + tables["effects"].shape[0])
        return Maps(knots, gather_blocks(own_heights, parts, row.shape[0]))

    def ranking(self, tables: Fit) -> Ranking | None:
        return None if fitted_with_features(tables) else by_area(tables)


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


def _excess(found: Found) -> Tensor:
    """Raw over calibrated hazard: overall, in the outer fifths of risk, and early and late."""
    score = torch.linspace(-REACH, REACH, ANCHORS)
    parts = [score.isfinite(), score < -0.84, score > 0.84]
    ratios = [(found.exposure[p].sum() + 1e-9) / (found.events[p].sum() + 1e-9) for p in parts]
    passed = found.events.sum(0).cumsum(0)
    bins = torch.searchsorted(passed, passed[-1] * passed.new_tensor([0.15, 0.9]))
    return torch.cat([torch.stack(ratios), (-found.log_rate[ANCHORS // 2, bins]).exp()])


def _described(subjects: Subjects, fit: Fit) -> dict[str, object]:
    """The names of a frame's columns, and words for each encoded column."""
    names, (numbers, categories) = subjects.names, fit["widths"].shape
    given = names.get("features")
    titles = [repr(name) for name in given or []] or [
        f"feature {k}" for k in range(numbers + categories)
    ]
    codes = zip(fit["sources"].tolist(), fit["codes"].tolist())
    words = [f"{titles[numbers + k]} = {names.get(str(code), code)!r}" for k, code in codes]
    return {"features": given, "described": titles[:numbers] + words}


@pickled_from("cipot_torch")
class AutoCiPOT(Calibrator, method=RegressedMaps):
    """Correct each kind of error as far as the data show it, and leave a right model alone.

    The calibrated hazard is the raw one times a factor that may depend on the place on the curve,
    on the subject's risk rank and on `features`. This method is the library's own, and has no
    finite-sample guarantee. Subjects may change order.

    `fit`, `update`, `forward` and `inverse` take `features=`, [N, F] with F at most 100, on all
    calls or on none. The options are those of `CiPOT`.
    """

    def __init__(
        self, *, interpolation: str = "pchip", resolution: float = 0.0, validate: bool = True
    ) -> None:
        super().__init__(validate, interpolation=interpolation, resolution=resolution)

    def summary(self) -> str:
        """In plain words: what was corrected and by how much, or that nothing was found."""
        return summarize(self._slot.require(self, Checks(self.validate)))
