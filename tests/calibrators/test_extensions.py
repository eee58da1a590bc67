"""Iterated censoring, rounded times, and group and local maps, against oracles and known truth."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from benchmarks import reference
from benchmarks.simulation import trials as simulation
from cipot_torch import CiPOT, GroupCiPOT, LocalCiPOT, functional
from cipot_torch._calibrators import iteration
from cipot_torch._calibrators.local import ANCHOR_PRIOR

from ..helpers import close, cohort, rough_curves


def plain_em(low, high, censored, knots, prior, weight=1.0):
    """The iteration as its formula reads, with `prior` heights scaled by the pseudo-subjects."""
    heights, weight = np.linspace(0.01, 1, len(knots)), weight * np.ones(len(low))
    heights[0] *= (high == 0).any()
    for _ in range(3000):
        bottom = np.where(censored, 0, np.interp(low, knots, heights))[:, None]
        top = np.interp(high, knots, heights)[:, None]
        spread = np.clip((heights - bottom) / np.maximum(top - bottom, 1e-300), 0, 1)
        below = np.where((low == high)[:, None], high[:, None] <= knots + 1e-13, spread)
        heights = (weight @ below + prior) / (weight.sum() + prior[-1])
    return heights


def intervals(data, resolution=0):
    curves, times, event, duration = (part.numpy() for part in data)
    score = reference.scores(curves, times, duration)
    upper = reference.scores(curves, times, np.maximum(duration - resolution, 0))
    return score * event, np.where(event, upper, score), ~event


def mapped(calibrator, values, **keys):
    return calibrator(torch.as_tensor(values)[:, None], [1.0], **keys)[:, 0]


def ending_at_zero(data, column=8):
    curves = data.curves[:, : column + 1]
    curves = (curves - curves[:, -1:]) / (1 - curves[:, -1:])
    return data._replace(curves=curves, times=data.times[: column + 1])


@pytest.mark.filterwarnings("ignore:After calibration")  # of the blur, which gives the knots
@pytest.mark.parametrize("resolution", [0, 0.3])
@pytest.mark.parametrize("data", [cohort(), cohort(hazard=0.2), ending_at_zero(cohort())])
def test_iterated_is_the_fixed_point_of_em(data, resolution):
    knots = np.unique([0, *CiPOT(resolution=resolution).fit(*data).percentiles, 1])
    calibrator = CiPOT(censoring="iterated", resolution=resolution).fit(*data)
    low, high, censored = intervals(data, resolution)
    expected = plain_em(low, high * (high > 1e-15), censored, knots, iteration.PRIOR * knots)
    close(mapped(calibrator, knots), expected, 1e-7)


def test_local_mixes_weighted_fixed_points():
    data, covariate = cohort(200), torch.arange(200.0) % 4
    calibrator = LocalCiPOT(anchors=2).fit(*data, covariate=covariate)
    knots = np.unique([0, *CiPOT().fit(*data).percentiles, 1])
    prior = ANCHOR_PRIOR * mapped(CiPOT(censoring="iterated").fit(*data), knots).numpy()
    rank = (covariate.numpy() + 0.5) / 4
    first, second = (plain_em(*intervals(data), knots, prior, w) for w in (1 - rank, rank))
    for value, share in [(-9, 0.125), (1, 0.375), (1.5, 0.5), (9, 0.875)]:
        found = mapped(calibrator, knots, covariate=[value] * len(knots))
        close(found, (1 - share) * first + share * second, 1e-7)


def test_the_default_covariate_is_the_restricted_mean():
    def restricted_mean(curves, times):
        at = torch.linspace(0, horizon, 20_001, dtype=torch.float64)
        return torch.trapezoid(functional.survival_at(curves, times, at, "linear"), at)

    curves, times = rough_curves(100, 6, per_row=True)
    horizon, outcomes = times.max(), cohort(100)[2:]
    default = LocalCiPOT().fit(curves, times, *outcomes)
    given = LocalCiPOT().fit(curves, times, *outcomes, covariate=restricted_mean(curves, times))
    for grid in (times, 1.7 * times, times[0] / 2):
        close(
            default(curves, grid),
            given(curves, grid, covariate=restricted_mean(curves, grid)),
            1e-5,
        )


def test_the_covariate_comes_always_or_never():
    data = cohort()
    with pytest.raises(ValueError, match="fitted with `covariate`"):
        LocalCiPOT().fit(*data, covariate=data.duration)(*data[:2])
    with pytest.raises(ValueError, match="fitted without"):
        LocalCiPOT().fit(*data)(*data[:2], covariate=data.duration)
    with pytest.raises(ValueError, match="every batch or for none"):
        LocalCiPOT().update(*data).update(*data, covariate=data.duration)


def test_without_censoring_iterated_is_blur_but_for_prior_and_rank():
    data, prior = cohort(3500, censored=False), iteration.PRIOR
    data = data.rows((data.duration < 3).nonzero()[:3000, 0])  # on the grid: no score is 0
    blur, iterated = CiPOT().fit(*data), CiPOT(censoring="iterated").fit(*data)
    ranks = (blur.levels * 3001).ceil()
    close(mapped(iterated, blur.percentiles), (ranks + prior * blur.percentiles) / (3000 + prior))
    close(iterated(*data[:2]), blur(*data[:2]), (prior + 1) / 3000)


def test_a_curve_that_ends_at_zero_goes_on_from_its_own_last_point():
    data = ending_at_zero(cohort(hazard=1))
    calibrator = CiPOT(censoring="iterated").fit(*data)
    calibrated = calibrator(*data[:2])
    assert 0.25 < calibrated[0, -1] < 0.45
    at, probs = [1.1, 1.3, 9], [0, 0.1]
    close(calibrator(*data[:2], at), functional.survival_at(calibrated, data.times, at))
    expected = functional.inverse_survival(calibrated, data.times, probs)
    close(calibrator.inverse(*data[:2], probs), expected)


def test_an_iteration_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(iteration, "MOST_STEPS", 2)
    with pytest.warns(UserWarning, match="did not settle"):
        CiPOT(censoring="iterated").fit(*cohort())


def test_rounded_percentiles_meet_their_definition():
    data = cohort(199)
    low, high, _ = intervals(data, 0.5)
    found = CiPOT(resolution=0.5).fit(*data).percentiles
    mass = np.clip((found.numpy()[:, None] - low) / (high - low), 0, 1).sum(1)
    close(mass, np.arange(10, 200, 10))
    close(CiPOT(resolution=0.5, repetitions=2000).fit(*data).percentiles, found, 1e-3)


def test_tied_durations_warn():
    data = cohort()
    with pytest.warns(UserWarning, match="`resolution`"):
        CiPOT().fit(*data._replace(duration=(4 * data.duration).ceil() / 4))


def test_each_group_gets_its_own_cipot_and_the_rest_the_pooled_one():
    data, group = cohort(), torch.tensor([-5] * 150 + [8] * 140 + [3] * 10)
    with pytest.warns(UserWarning, match=r"Groups \[3\] have fewer than 30"):
        calibrator = GroupCiPOT().fit(*data, group=group)
    for label, rows in [(-5, group == -5), (8, group == 8), (3, slice(None))]:
        expected = CiPOT().fit(*data.rows(rows))(*data[:2])
        close(calibrator(*data[:2], group=[label] * 300), expected)
    with pytest.warns(UserWarning, match="Unseen groups.*99"):
        close(calibrator(*data[:2], group=[99] * 300), expected)


@pytest.mark.parametrize(
    "group", [None, ["a"] * 299 + [None], ["a"] * 299 + [np.nan], [0.5] * 300, [np.nan] * 300, [1]]
)
def test_bad_groups(group):
    with pytest.raises(ValueError, match="`group`"):
        GroupCiPOT().fit(*cohort(), group=group)


def test_names_and_categories_as_groups():
    data, codes = cohort(), np.arange(300) // 101
    names, expected = np.array(["Köln", "b", "=c"])[codes], GroupCiPOT().fit(*data, group=codes)
    calibrator, loaded = GroupCiPOT(), GroupCiPOT()
    for rows in np.split(np.arange(300), 3):
        calibrator.update(*data.rows(rows), group=pd.Categorical(names[rows]))
    loaded.load_state_dict(calibrator.compute().state_dict())
    for group in (names, names.tolist(), pd.Series(names, dtype="string"), pl.Series(names)):
        close(loaded(*data[:2], group=group), expected(*data[:2], group=codes), 0)
    close(expected(*data[:2], group=pd.Categorical(codes)), expected(*data[:2], group=codes), 0)
    with pytest.warns(UserWarning, match="Unseen groups.*'Bonn'"):
        loaded(*data[:2], group=["Bonn"] * 300)
    with pytest.warns(UserWarning, match=r"Groups \['rare'\] have fewer"):
        GroupCiPOT().fit(*data, group=["rare"] + ["common"] * 299)


def test_too_many_groups():
    with pytest.raises(ValueError, match="10,000 labels at most"):
        GroupCiPOT().fit(*cohort(10_001), group=range(10_001))


def simulate(error, *methods, measure="distance"):
    chosen = {name: simulation.CALIBRATORS[name] for name in ("cipot", *methods)}
    trials = [simulation.trial(error, 0.5, 3000, seed, chosen) for seed in range(3)]
    return {name: np.mean([trial[name][measure] for trial in trials]) for name in trials[0]}


@pytest.mark.parametrize(
    ("error", "method", "share"),
    [
        ("hazard high", "iterated", 1 / 3),
        ("hazard low", "iterated", 1 / 3),
        ("too sure", "local", 0.4),
        ("too timid", "local", 0.4),
    ],
)
def test_closer_to_the_truth_than_the_papers_method(error, method, share):
    distance = simulate(error, method)
    assert distance[method] < share * distance["cipot"]


def test_opposite_errors_are_mended_in_each_group():
    worst = simulate("opposite groups", "group", "group iterated", measure="worst_group_cal")
    assert worst["group iterated"] < 1e-3
    assert worst["group"] < worst["cipot"] / 4


def test_resolution_keeps_a_right_model_right():
    distance = simulation.rounded_trial(20_000, 0)
    assert distance["resolution"] < 0.01 < 0.04 < distance["cipot"]
    assert distance["auto with resolution"] < 0.01


def test_iteration_settles_on_scores_near_the_smallest_float():
    calibrator = CiPOT(1, censoring="iterated").fit([[1e-250]] * 3, [1], [1, 0, 0], [1, 1, 1])
    close(mapped(calibrator, np.array([1e-250])), [3 / (3 + iteration.PRIOR)])
    calibrator.fit([[1e-250], [1e-250], [0.5]], [1], [0, 0, 1], [1, 1, 1])
    close(mapped(calibrator, np.array([1e-250])), [2 / (3 + iteration.PRIOR)])


def test_iterated_with_the_most_levels_is_a_fixed_point():
    data = cohort(3000, hazard=0.8)
    calibrator = CiPOT(999, censoring="iterated").fit(*data)
    knots = np.unique([0, *CiPOT(999).fit(*data).percentiles, 1])
    heights = mapped(calibrator, knots).numpy()
    scores = functional.survival_at(*data[:2], data.duration[:, None]).numpy()
    spread = np.minimum(1, heights / np.interp(scores, knots, heights))
    below = np.where(data.event[:, None], scores <= knots, spread).sum(0)
    close(heights, (below + iteration.PRIOR * knots) / (3000 + iteration.PRIOR), 1e-8)
