"""A calibrator that is one file works everywhere."""

import pickle

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from cipot_torch import Calibrator, CiPOTCallback, evaluate
from cipot_torch._calibrators.cipot import scores
from cipot_torch._calibrators.conformal_set import Rows
from cipot_torch._inputs.options import read_number
from cipot_torch._state.fits import MapFit

from ..callback.models import VALIDATION, train
from ..helpers import close, cohort
from ..test_docs import SNIPPETS


class Unchanged(Calibrator):
    def __init__(self, top=1):
        super().__init__({"top": read_number("top", top)})

    def _to_keep(self, raw, outcomes, per_subject, checks):
        return Rows(scores(raw, outcomes, self._resolution, checks), {})

    def _fit_maps(self, subjects):
        knots = torch.tensor([0, 1], dtype=torch.float64)
        return MapFit(knots=knots, heights=knots * self._settings["top"])


def test_without_options():
    calibrator = pickle.loads(pickle.dumps(Unchanged().fit(*cohort())))
    close(calibrator(*cohort()[:2]), cohort().curves)
    close(calibrator.percentiles, calibrator.levels)
    assert evaluate(*cohort(seed=1), calibrator, resamples=0).verdict == "neither"
    with pytest.raises(TypeError, match="takes no `group`. GroupCiPOT does"):
        calibrator(*cohort()[:2], group=cohort().event)


def test_a_map_that_leaves_the_unit_interval_is_refused():
    with pytest.raises(ValueError, match="heights run to 1.38"):
        Unchanged(top=1.38).fit(*cohort())


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
def test_the_documented_one_travels_in_a_checkpoint(tmp_path):
    names = {}
    exec(SNIPPETS["development.md"][0], names)
    age, saver = torch.linspace(40, 90, 61), ModelCheckpoint(tmp_path)
    rows = [dict(zip(["x", "event", "duration", "age"], row)) for row in zip(*VALIDATION, age)]
    callback = CiPOTCallback(names["ByAge"](old=50))
    model, _ = train(callback, saver, validation=DataLoader(rows, 16), max_epochs=1)
    loaded, raw = callback.load_calibrator(saver.best_model_path), cohort(61)[:2]
    assert "old=50" in repr(loaded)
    close(loaded(*raw, age=age), model.calibrator(*raw, age=age))


def test_a_mixin_is_no_kind_and_a_taken_name_is_refused():
    class Logging(Calibrator):
        pass

    class Mine(Logging, Unchanged):
        pass

    loaded = Unchanged()
    loaded.load_state_dict(Mine().fit(*cohort()).state_dict())
    close(loaded(*cohort()[:2]), cohort().curves)
    with pytest.raises(TypeError, match="CiPOT is taken"):
        type("CiPOT", (Calibrator,), {"_fit_maps": Unchanged._fit_maps})
