"""What users bring: each kind of input gets the right result, or a refusal that names the cause."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sksurv.functions import StepFunction

from cipot_torch import CiPOT, adapters
from cipot_torch.functional import inverse_survival, make_monotonic, survival_at

from ..helpers import assert_survival, close, cohort

DATA = cohort(40)
FITTED = CiPOT().fit(*DATA)


def read_only(tensor):
    array = tensor.numpy().copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.numpy,
        torch.Tensor.tolist,
        list,
        read_only,
        lambda x: x.numpy()[::-1].copy()[::-1],
        lambda x: x.numpy().astype(">f8"),
        lambda x: x.numpy().astype(object),
        lambda x: pd.Series(x.numpy(), index=range(len(x), 0, -1)) if x.ndim == 1 else x,
        lambda x: pd.Series(x.numpy()).convert_dtypes() if x.ndim == 1 else x,
        lambda x: pd.Series(list(x.numpy())),
        lambda x: pl.Series(x.tolist()),
        lambda x: pl.Series(x.numpy()),
        lambda x: pa.array(x.tolist()),
        lambda x: pa.chunked_array([x.tolist()]),
        lambda x: list(map(Decimal, x.tolist())) if x.ndim == 1 else x,
        lambda x: x[:, None] if x.shape == (40,) else x,
        lambda x: pd.DataFrame(x.numpy()) if x.shape == (40,) else x,
    ],
)
def test_containers_give_the_same(convert):
    curves, times, event, duration = map(convert, DATA)
    actual = CiPOT().fit(curves, times, event, duration)(curves, times)
    close(actual, FITTED(DATA.curves, DATA.times), 0)


def test_integer_times():
    times, days = torch.arange(25) * 1000, (DATA.duration * 8000).long()
    actual = CiPOT().fit(DATA.curves, times, DATA.event.long(), days)
    expected = CiPOT().fit(DATA.curves, times.double(), DATA.event, days.double())
    close(actual.percentiles, expected.percentiles, 0)


@pytest.mark.parametrize(
    ("times", "curve", "at", "expected"),
    [
        ([5, 10], [0.8, 0.4], [0, 2.5], [1, 0.9]),
        ([0, 5], [0.9, 0.4], [0], [0.9]),
        ([0, 5, 10], [1, 0.7, 0.4], [15, 100], [0.1, 0]),
        ([1, 2, 2, 3], [0.9, 0.8, 0.4, 0.3], [1.5, 2, 2.5], [0.85, 0.4, 0.35]),
    ],
)
def test_edges_of_the_grid(times, curve, at, expected):
    close(survival_at([curve], times, at, "linear"), [expected])


def test_a_duration_of_zero_scores_the_first_value():
    close(CiPOT(1).fit([[0.9, 0.4]], [0, 5], [1], [0]).percentiles, [0.9])


def test_a_median_by_the_tail_rule():
    close(inverse_survival([[1, 0.9, 0.8]], [0, 10, 20], 0.5), [50])


@pytest.mark.parametrize("curve", [[1, 0.6, 0.60000006, 0.2], [1.0000001, 0.6, 0.3, -2.4e-7]])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("validate", [True, False])
def test_rounding_is_mended(curve, dtype, validate):
    curves, calibrator = torch.tensor([curve], dtype=dtype), CiPOT(validate=validate).fit(*DATA)
    assert_survival(calibrator(curves, range(4)))
    assert_survival(calibrator(curves, range(4), at=torch.linspace(0, 4, 50)))


def test_the_tolerance_follows_the_dtype():
    curves = torch.tensor([[1, 0.5, 0.504, 0.2]])
    assert_survival(FITTED(curves.bfloat16(), range(4)))
    with pytest.raises(ValueError, match="make_monotonic"):
        FITTED(curves, range(4))


def changed(name, row, value):
    tensor = getattr(DATA, name).double().clone()
    tensor[row] = value
    return {name: tensor}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"curves": pd.DataFrame(DATA.curves.T.numpy())}, "adapters.from_frame"),
        ({"curves": DATA.curves.T}, "transposed"),
        ({"curves": DATA.curves[0]}, "single subject"),
        ({"curves": [[1, 0.5], [1]]}, "`curves`.*rectangular"),
        ({"curves": 1 - DATA.curves}, "CDF"),
        ({"curves": 100 * DATA.curves}, "percentages"),
        ({"curves": -DATA.curves.log()}, "cumulative hazards"),
        ({"curves": DATA.curves.logit(1e-6)}, "logits"),
        ({"curves": 0.1 + 0.05 * DATA.curves.mul(99).sin()}, "hazards"),
        ({"curves": [[1.02, 0.8, 0.85, 0.4]] * 40, "times": range(4)}, "make_monotonic"),
        ({"curves": [0.7, 0.3], "times": [[2, 1]] * 40}, "make_monotonic"),
        (changed("curves", (7, 3), torch.nan), r"`curves`.*NaN.*rows \[7\]"),
        (changed("curves", (7, 0), torch.inf), r"`curves`.*infinity.*rows \[7\]"),
        (changed("times", 24, torch.inf), r"`times`.*rows \[24\]"),
        (changed("duration", 5, torch.nan), r"`duration`.*rows \[5\]"),
        (changed("event", 5, torch.nan), r"`event`.*NaN.*rows \[5\]"),
        ({"duration": pd.Series([1] * 39 + [None], dtype="Int64")}, r"`duration`.*rows \[39\]"),
        (changed("duration", 2, -1), r"`duration`.*at least 0.*rows \[2\]"),
        ({"times": DATA.times.flip(0)}, "`times`.*ascending"),
        ({"times": DATA.times - 1}, "`times`.*at least 0"),
        ({"event": DATA.event + 1}, "coded 1/2"),
        ({"event": torch.arange(40) % 3}, "competing risks"),
        ({"event": ["dead"] * 40}, "`event`.*strings"),
        ({"event": pd.Series(["1"] * 40)}, "`event`.*strings"),
        ({"event": DATA.duration, "duration": DATA.event}, "swapped"),
        ({"event": DATA.duration, "duration": DATA.event.float()}, "swapped"),
        (changed("duration", 5, torch.inf), "last time of follow-up"),
        ({"duration": DATA.duration * (2 * DATA.event - 1)}, r"XGBoost.*abs\(duration\)"),
        ({"event": torch.arange(40) % 4}, "overstates its absolute risk.*CNSR"),
        ({"duration": pd.Series([1.5] * 30 + ["unknown"] * 10)}, r"'unknown' in rows \[30, "),
        ({"duration": [1.5] * 39 + ["unknown"]}, r"'unknown' in rows \[39\]"),
        (changed("curves", (7, 20), 0.78), r"rises at column 20, from .* to 0.78 in rows \[7\]"),
        ({"curves": 0.9 + 0.05 * DATA.curves.mul(99).sin()}, "rises at column.*from_hazards"),
        ({"curves": np.array([StepFunction(np.arange(2), np.ones(2))] * 40)}, "from_sksurv"),
        ({"event": DATA.event[:39]}, r"`event`.*\[40\], got \[39\]"),
        ({"duration": np.arange(40).astype("m8[D]")}, "time spans"),
    ],
)
def test_refusals_name_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        CiPOT().fit(**{**DATA._asdict(), **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FITTED(*DATA[:2], at=-1), "`at`"),
        (lambda: FITTED(*DATA[:2], at=torch.nan), "`at`.*NaN"),
        (lambda: FITTED(*DATA[:2], at=torch.ones(3, 2)), "`at`.*one row for each"),
        (lambda: FITTED.inverse(*DATA[:2], probs=50), "`probs`"),
        (lambda: make_monotonic([1, torch.nan], "ceil"), "NaN"),
        (lambda: make_monotonic([1], "sort"), "`method`"),
        (lambda: adapters.from_quantiles([[2, 1]], [0.2, 0.8]), "make_monotonic"),
    ],
)
def test_bad_queries(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "option",
    [
        *({"levels": v} for v in (0, 1001, 10**12, 0.5, True, [], [0.5, 0.2], [0, 0.5], "9")),
        *({"repetitions": v} for v in (1, 2.5, 10**6 + 1)),
        *({"resolution": v} for v in (-1, float("nan"), "1")),
        {"interpolation": "cubic"},
        {"censoring": "km"},
        {"validate": "no"},
    ],
    ids=str,
)
def test_options_are_checked_at_construction(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        CiPOT(**option)


def test_without_checks_bad_values_pass_but_bad_shapes_do_not():
    calibrator = CiPOT(validate=False).fit(*DATA)
    assert_survival(calibrator([[1.02, 0.8, 0.85, 0.4]], range(4)))
    assert calibrator([[1, torch.nan]], range(2))[0, 1].isnan()
    with pytest.raises(ValueError, match="`curves`"):
        calibrator([[1, 0.5]], range(3))
