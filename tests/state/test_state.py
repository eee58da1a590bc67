"""Saved state: every released format opens, and a state that cannot be trusted is refused."""

from pathlib import Path

import pytest
import torch

from cipot_torch import CiPOT, CiPOTCallback, GroupCiPOT, LocalCiPOT, adapters

from ..callback.models import Model, assert_fitted_for
from ..helpers import close, cohort

SAVED = Path(__file__).parents[1] / "data"


def test_version_1_states_open_whole():
    """Each entry holds a state, the arguments of a call, and what that call gave when saved."""
    saved = torch.load(SAVED / "states_v1.pt", weights_only=True)
    kinds = {kind.__name__: kind for kind in (CiPOT, GroupCiPOT, LocalCiPOT, adapters.Breslow)}
    assert {entry["kind"] for entry in saved} == set(kinds)
    for entry in saved:
        module = kinds[entry["kind"]]()
        module.load_state_dict(entry["state"])
        torch.testing.assert_close(module(**entry["arguments"]), entry["result"])
        assert module.get_extra_state()["options"] == entry["state"]["_extra_state"]["options"]


def test_a_version_1_checkpoint_opens():
    model = Model.load_from_checkpoint(SAVED / "checkpoint_v1.ckpt", weights_only=True)
    assert_fitted_for(CiPOTCallback.load_calibrator(SAVED / "checkpoint_v1.ckpt", model), model)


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
