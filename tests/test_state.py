"""Saved state: every released format opens, and a state that cannot be trusted is refused."""

from pathlib import Path

import pytest

from cipot_torch import CiPOT, adapters

from .helpers import close, cohort

SAVED = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda state: state.update(format_version=2), "version 2, newer"),
        (lambda state: state.pop("format_version"), "damaged"),
        (lambda state: state.pop("options"), "damaged"),
        (lambda state: state["options"].update(interpolation="linear"), "damaged"),
        (lambda state: state["fit"].pop("knots"), "damaged"),
        (lambda state: state["fit"]["knots"].sqrt_(), "damaged"),
        (lambda state: state["fit"].update(knots=state["fit"]["knots"].half()), "damaged"),
        (lambda state: state.update(adapters.Breslow().get_extra_state()), "of a Breslow"),
    ],
)
def test_a_refused_state_leaves_the_calibrator(edit, message):
    state = CiPOT().fit(*cohort(seed=1)).state_dict()
    edit(state["_extra_state"])
    calibrator = CiPOT(9).fit(*cohort())
    expected = calibrator.percentiles
    with pytest.raises(ValueError, match=message):
        calibrator.load_state_dict(state)
    close(calibrator.percentiles, expected, 0)
