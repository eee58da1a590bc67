"""Several columns of groups, and how they are shown."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

from cipot_torch import CiPOT, CiPOTWarning, GroupCiPOT, evaluate, metrics

from ..helpers import cohort

DATA = cohort(300, hazard=1)
SEX = np.arange(300) % 2
BANDS = pd.Categorical(["under 50", "50 to 64", "65+"] * 100, ["under 50", "50 to 64", "65+"])
FRAME = pd.DataFrame({"sex": SEX, "age": BANDS})


def judged(group, calibrator=None, data=DATA, **options):
    return evaluate(*data, calibrator, group=group, at=0.5, resamples=0, **options)


@pytest.mark.parametrize("design", [{}, {"weight": np.arange(300) % 5}, {"given": 0.1}])
def test_each_column_gives_the_groups_that_it_gives_alone(design):
    together = judged(FRAME, **design).horizons[0]
    names = ["sex = 0", "sex = 1", "age = under 50", "age = 50 to 64", "age = 65+"]
    assert list(together["groups"]) == names
    alone = judged(FRAME[["age"]], **design).horizons[0]
    for part in ("groups", "group_measures"):
        assert together[part]["age = 65+"] == alone[part]["65+"]


def test_zeros_and_ones_keep_their_key_and_say_whom_they_hold():
    as_mask = judged({"sex": SEX == 1})
    as_numbers = judged({"sex": SEX})
    assert list(as_mask.groups) == ["sex"] and list(as_numbers.groups) == ["sex = 0", "sex"]
    assert as_numbers.groups["sex"] == as_mask.groups["sex"]
    assert as_numbers.horizons[0]["groups"]["sex"] == as_mask.horizons[0]["groups"]["sex"]
    assert "\nsex = 0 " in str(as_numbers) and "\nsex = 1 " in str(as_numbers)
    assert list(judged({"men": SEX, "women": 1 - SEX}).groups) == ["men", "women"]
    assert list(metrics.group_calibration(DATA.curves[:, 3], DATA.event, {"sex": SEX})) == ["sex"]
    assert list(judged({"sex": SEX + 1}).groups) == ["sex = 1", "sex = 2"]


def test_bad_columns_are_named():
    for group, message in [
        (FRAME[["sex", "sex"]], "'sex' twice"),
        (FRAME.assign(sex=np.where(SEX, 1, np.nan)), r"group\['sex'\]` must give every subject"),
        ({"age": np.linspace(40, 80, 300)}, "Cut them into bands"),
        ({"sex": SEX[1:]}, r"group\['sex'\]` must have one value"),
    ]:
        with pytest.raises(ValueError, match=message):
            judged(group)
    with pytest.raises(ValueError, match="the one column"):
        judged(FRAME, GroupCiPOT().fit(*DATA, group=SEX))
    labelled = DATA._replace(duration=pd.Series(DATA.duration.numpy()))
    with pytest.warns(CiPOTWarning, match="group"):
        judged({"age": FRAME["age"].sample(frac=1, random_state=0)}, data=labelled)


def test_long_labels_are_whole_and_unquoted_within_80_columns():
    names = [f"Stage III, {cure} and then, some weeks later, delayed surgery" for cure in "AB"]
    text = str(judged(names * 150, CiPOT().fit(*cohort(seed=1))))
    assert all(f"\n{name}\n" in text for name in names) and "'Stage" not in text
    assert max(map(len, text.splitlines())) <= 80


def test_the_text_and_the_figure_show_each_groups_measures():
    names = ["$x^$", "\u5973\u6027", "lone"]
    report = judged(names[:2] * 149 + names[2:] * 2)
    measures = report.horizons[0]["group_measures"]["$x^$"]["raw"]
    figure = report.plot()
    figure.canvas.draw()
    panels = figure.subfigs[1].axes
    for ax, name in zip(panels, ("ratio", "slope", "auroc"), strict=True):
        low, high = measures[f"{name}_interval"]
        assert f"{measures[name]:.2f} ({low:.2f} to {high:.2f})" in str(report)
        assert [list(line.get_xdata()) for line in ax.lines[:2]] == [[measures[name]], [low, high]]
    ticks = [text.get_text() for text in panels[0].get_yticklabels()]
    assert ticks == ["$x^$", "lone", "group 3 of the table"]
    pyplot.close("all")


def test_skewed_risks_get_a_stretched_scale():
    skewed = DATA._replace(
        curves=DATA.curves ** torch.where(torch.arange(300) < 9, 1, 0.02)[:, None]
    )
    for data, scale in [(DATA, "linear"), (skewed, "function")]:
        ax = judged(None, data=data).plot().axes[0]
        assert ax.get_xscale() == ax.get_yscale() == scale and ax.get_xlim() == ax.get_ylim()
    pyplot.close("all")
