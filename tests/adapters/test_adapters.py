import numpy as np
import pytest
import torch
from lifelines import CoxPHFitter, WeibullAFTFitter
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from cipot_torch import CiPOT, adapters, functional

from ..helpers import assert_survival, close, seeded
from ..torchsurv_support import needs_torchsurv


def test_from_frame_gives_lifelines_medians(gbsg):
    features, event, duration = gbsg
    model = WeibullAFTFitter().fit(features.assign(t=duration, e=event), "t", "e")
    frame = model.predict_survival_function(features[:50], times=np.geomspace(10, 1e6, 500))
    curves, times = adapters.from_frame(frame)
    medians = model.predict_median(features[:50]).to_numpy()
    close(functional.inverse_survival(curves, times, 0.5), medians, rtol=1e-5)


def test_from_frame_restores_the_order_of_a_stratified_model(gbsg):
    features, event, duration = gbsg
    features = features.iloc[:, :3].assign(site=np.arange(len(features)) % 3)
    model = CoxPHFitter().fit(features.assign(t=duration, e=event), "t", "e", strata="site")
    few = features.iloc[[5, 0, 7, 3, 1]]
    frame = model.predict_survival_function(few)
    assert list(frame.columns) != list(few.index)
    alone = [model.predict_survival_function(few.iloc[[row]]).iloc[:, 0] for row in range(5)]
    close(adapters.from_frame(frame, index=few.index)[0], np.array(alone))
    with pytest.raises(ValueError, match="`index`"):
        adapters.from_frame(frame, index=range(5))


@pytest.fixture(scope="module")
def cox(gbsg):
    features, event, duration = gbsg
    return CoxPHSurvivalAnalysis().fit(features, Surv.from_arrays(event, duration))


def test_from_sksurv(gbsg, cox):
    features, event, duration = gbsg
    curves, times = adapters.from_sksurv(cox.predict_survival_function(features))
    close(curves, cox.predict_survival_function(features, return_array=True))
    close(times, cox.unique_times_)
    assert_survival(CiPOT().fit(curves, times, event, duration)(curves, times))


@pytest.mark.parametrize("shift", [0, -5, 1000, -1000])
def test_breslow_equals_sksurv_at_any_shift(gbsg, cox, shift):
    features, event, duration = gbsg
    log_hz = cox.predict(features) + shift
    breslow = adapters.Breslow().fit(log_hz, event, duration)
    curves, times = breslow(log_hz)
    close(curves, cox.predict_survival_function(features, return_array=True))
    close(times, cox.unique_times_)
    close(breslow(log_hz[:1], [0, times[9] + 0.5])[0], [[1, curves[0, 9]]])


def test_breslow_reloads_and_refuses_swapped_outcomes():
    breslow = adapters.Breslow().fit([0.0, 1], [1, 0], [3, 7])
    loaded = adapters.Breslow()
    loaded.load_state_dict(breslow.state_dict())
    close(loaded([0.3])[0], breslow([0.3])[0], 0)
    with pytest.raises(ValueError, match="swapped"):
        breslow.fit([0.0, 1], [3, 7], [1, 0])


@pytest.mark.parametrize("width", [1, 2])
@needs_torchsurv
def test_from_weibull_equals_torchsurv(width):
    from torchsurv.loss import weibull

    log_params = torch.randn(20, width, generator=seeded())
    times = torch.linspace(0.1, 4, 9)
    expected = weibull.survival_function_weibull(log_params, times)
    close(adapters.from_weibull(log_params, times)[0], expected, 1e-5)


def test_from_quantiles_gives_its_quantiles_back(gbsg):
    features, event, duration = gbsg
    model = WeibullAFTFitter().fit(features.assign(t=duration, e=event), "t", "e")
    levels = np.arange(1, 10) / 10
    quantiles = np.column_stack(
        [model.predict_percentile(features, p=1 - level) for level in levels]
    )
    curves, times = adapters.from_quantiles(quantiles, levels)
    close(functional.inverse_survival(curves, times, 1 - levels), quantiles)
    calibrated = CiPOT().fit(curves, times, event, duration)(curves, times)
    assert calibrated.shape == quantiles.shape
    assert_survival(calibrated)
