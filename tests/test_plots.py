import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from matplotlib import colors, pyplot

from cipot_torch import CiPOT, metrics, plots

from .helpers import close, cohort

DATA = cohort()
FITTED = CiPOT().fit(*DATA)
SCORES = FITTED(*DATA[:2], at=DATA.duration[:, None])


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_curves(ax):
    assert plots.survival_curves(*DATA[:2], FITTED, subjects=[7], ax=ax) is ax
    at, values = ax.lines[2].get_data()
    close(values, FITTED(*DATA[:2], at=at)[7])
    assert len(plots.survival_curves(*DATA[:2]).lines) == 6
    with pytest.raises(ValueError, match="`subjects`"):
        plots.survival_curves(*DATA[:2], subjects=[300])


def test_pp_plot(ax):
    levels, shares = plots.pp_plot(*DATA, FITTED, ax=ax).lines[2].get_data()
    close(
        np.mean((shares - levels)[1:-1] ** 2), metrics.marginal_calibration(SCORES, DATA.event, 49)
    )


def test_group_names_stay_text(ax):
    names = [r"$\nonsense$", "_hidden"]
    plots.pp_plot(*DATA, group=names * 150, ax=ax).figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().texts] == [f"{n}, raw" for n in names]


def test_histogram(ax):
    bars = plots.d_calibration(*DATA, FITTED, ax=ax).containers[1]
    close([bar.get_height() for bar in bars], metrics.d_calibration(SCORES, DATA.event).histogram)


def test_predicted_vs_observed_equals_lifelines(ax):
    points, _, (bars,) = plots.predicted_vs_observed(*DATA, 1, bins=2, ax=ax).containers[0]
    predicted = DATA.curves[:, 8]
    for number, rows in enumerate(predicted.argsort().chunk(2)):
        fitted = KaplanMeierFitter().fit(DATA.duration[rows].numpy(), DATA.event[rows].numpy())
        close(points.get_xydata()[number], [predicted[rows].mean(), fitted.predict(1)])
        bounds = fitted.confidence_interval_.loc[:1].iloc[-1].to_numpy()
        close(bars.get_segments()[number][:, 1], bounds, 1e-6)


def test_survival_past_follow_up_is_not_drawn(ax):
    data = [[1, 0.2], [1, 0.8]], [0, 9], [0, 0], [1, 8]
    with pytest.warns(UserWarning, match="1 of 2 bins"):
        plots.predicted_vs_observed(*data, 5, ax=ax)
    with pytest.raises(ValueError, match="ends at 8"):
        plots.predicted_vs_observed(*data, 9, ax=ax)


@pytest.mark.parametrize("name", plots.__all__)
def test_three_models_on_one_axis_are_told_apart(name, ax):
    arguments = {
        "survival_curves": DATA[:2],
        "decision_curve": (*DATA, 0.5),
        "predicted_vs_observed": (*DATA, 0.5),
    }.get(name, DATA)
    plot = getattr(plots, name)
    labels = [r"$\nonsense$", "_hidden", "third"]
    for label, color in zip(labels, [None, None, "black"]):
        plot(*arguments, ax=ax, label=label, color=color)
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    texts = [text.get_text().partition(",")[0] for text in legend.texts]
    assert texts[:3] == labels and len(set(texts)) == len(texts)
    shown = [colors.to_hex(handle.get_color()) for handle in legend.legend_handles[:3]]
    assert len(set(shown)) == 3 and shown[2] == "#000000"
    with pytest.raises(ValueError, match="`color`"):
        plot(*arguments, ax=ax, color="no colour")
