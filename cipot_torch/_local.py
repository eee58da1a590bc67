"""Maps that change smoothly along one covariate."""

from typing import Any

import torch
from torch import Tensor

from ._areas import area_on_grid, restricted_mean
from ._calibrator import Calibrator
from ._curves import Curves
from ._inputs.arrays import ArrayLike
from ._inputs.checks import Checks
from ._inputs.options import read_count
from ._inputs.subjects import read_values
from ._iteration import iterate
from ._maps import Map
from ._scores import Intervals
from ._state import Fit
from ._tensors import ratio, sort_floats, wide

RANK_POINTS = 256  # quantiles of the covariate that are kept, to rank new subjects


class LocalCiPOT(Calibrator):
    """Correct errors that differ along one covariate, such as a model too sure of its ranking.

    After the pooled map, `anchors` maps are fitted at even ranks of the covariate, by iterated
    censoring with triangular weights, and held near the pooled map. A subject gets the mix of its
    two nearest anchors, so subjects may change order.

    `fit`, `update`, `forward` and `inverse` take `covariate=`, [N], on all calls or on none. The
    default is each curve's restricted mean, up to the latest grid time seen in fitting. The other
    options are those of `CiPOT`; `censoring` chooses how the pooled map is fitted.
    """

    _kind = "LocalCiPOT"
    _per_subject = "covariate"
    _anchor_prior = 10.0  # subjects; chosen by `benchmarks.simulation --tune`, as is `anchors`

    def __init__(
        self,
        levels: int | ArrayLike = 19,
        repetitions: int | None = None,
        interpolation: str = "pchip",
        censoring: str = "iterated",
        resolution: float = 0.0,
        validate: bool = True,
        *,
        anchors: int = 5,
    ) -> None:
        super().__init__(levels, repetitions, interpolation, censoring, resolution, validate)
        self._configure(**super()._options(), anchors=anchors)

    def _configure(self, **given: Any) -> None:
        super()._configure(**given)
        self._anchors = read_count("anchors", given["anchors"], 2, 100)

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "anchors": self._anchors}

    def _own_columns(self, batch: Curves, given: ArrayLike | None, checks: Checks) -> list[Tensor]:
        if given is None:
            return list(area_on_grid(batch).unbind(1))
        return [read_values("covariate", given, checks, batch.values)]

    def _solve(self, scores: Intervals, own: Tensor) -> Fit:
        fit = {} if own.shape[1] == 1 else {"horizon": own[:, 1].max()}
        covariate = restricted_mean(own, fit["horizon"]) if fit else own[:, 0]
        checks = Checks()
        checks.within("covariate", covariate)
        checks.run()
        fit |= _rank_table(covariate)
        place = self._place(covariate, fit)
        pooled = self._one_map(scores)
        knots = pooled["knots"].unique()
        toward = Map(pooled["knots"][None], pooled["heights"][None]).apply(knots[None])[0]
        heights = []
        for anchor in range(self._anchors):
            near = ((place > anchor - 1) & (place < anchor + 1)).nonzero()[:, 0]
            weight = 1 - (place[near] - anchor).abs()
            heights.append(iterate(scores.select(near), knots, toward, self._anchor_prior, weight))
        return fit | pooled | {"knots": knots, "heights": torch.stack(heights)}

    def _tables(self, fit: Fit, dtype: torch.dtype) -> Fit:
        own = {name: fit[name] for name in ("horizon", "quantiles", "ranks") if name in fit}
        return super()._tables(fit, dtype) | own

    def _key(self, batch: Curves, given: ArrayLike | None, checks: Checks) -> Tensor:
        tables = self._tables_on(batch.device, batch.dtype)
        if (given is None) != ("horizon" in tables):
            raise ValueError(
                f"This LocalCiPOT was fitted {'with' if given is None else 'without'} "
                "`covariate`, and must be called the same way."
            )
        if given is None:
            covariate = restricted_mean(area_on_grid(batch, tables["horizon"]), tables["horizon"])
        else:
            covariate = read_values("covariate", given, checks, batch.values)
        return self._place(covariate.to(wide(batch.device)), tables).to(batch.dtype)

    def _place(self, covariate: Tensor, tables: Fit) -> Tensor:
        """Where each subject lies among the anchors, from 0 to `anchors - 1`."""
        quantiles, ranks = tables["quantiles"], tables["ranks"]
        above = torch.searchsorted(quantiles, covariate.detach().contiguous())
        left, right = (above - 1).clamp(min=0), above.clamp(max=len(quantiles) - 1)
        share = ratio(covariate - quantiles[left], quantiles[right] - quantiles[left]).clamp(0, 1)
        return torch.lerp(ranks[left], ranks[right], share) * (self._anchors - 1)

    def _map(self, block: Curves, key: Tensor | None) -> Map:
        assert key is not None
        tables = self._tables_on(block.device, block.dtype)
        left = key.detach().long().clamp(0, self._anchors - 2)
        share = (key - left)[:, None]
        # Not lerp: a sum of two rising rows rises under rounding too.
        heights = (1 - share) * tables["heights"][left] + share * tables["heights"][left + 1]
        return Map(tables["knots"], heights.clamp(max=1))

    def _map_cost(self) -> int:
        return 2 * len(self._level_values)


def _rank_table(covariate: Tensor) -> Fit:
    """Distinct `quantiles` and their `ranks` in (0, 1). Ties take their middle rank."""
    ordered, count = sort_floats(covariate)[0], len(covariate)
    quantiles = ordered[torch.arange(RANK_POINTS + 1) * (count - 1) // RANK_POINTS].unique()
    first, last = (torch.searchsorted(ordered, quantiles, right=side) for side in (False, True))
    return {"quantiles": quantiles, "ranks": (first + last).double() / (2 * count)}
