"""Writes `more_vN` and `designs_vN` of tests/data, once, in the release of that version."""

import pickle
from pathlib import Path

import pandas as pd
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

import cipot_torch
from cipot_torch import AutoCiPOT, CiPOT, CiPOTCallback, GroupCiPOT, LocalCiPOT, adapters, metrics

from .callback.models import VALIDATION, train, with_groups
from .helpers import cohort

DATA = cohort(120, points=6)
SITE = ["north", "south", "west"] * 40
FRAME = pd.DataFrame({"age": DATA.curves[:, 1].numpy(), "site": SITE})
KEYS = {"auto": {}, "features": {"features": FRAME}, "named": {"group": SITE}}
KEYS |= {"local": {}, "cipot": {}}
X = DATA.curves[:, 1:2].numpy()
INCIDENCE = (1 - DATA.curves[:, None]) * DATA.curves.new_tensor([[0.6], [0.4]])
CAUSE = DATA.event * (1 + torch.arange(120) % 2)


class Exponential:
    """An estimator that pickles without any other library's version."""

    def get_params(self, deep=True):
        return {}

    def fit(self, X, y):
        return self

    def predict_survival_function(self, X):
        times = DATA.times.numpy()
        return pd.DataFrame((X**times).T, times)


def answers(calibrator, keys):
    given = DATA[:2]
    found = calibrator(*given, **keys), calibrator(*given, [0.2, 1.7, 9], **keys)
    return [part[:9].clone() for part in (*found, calibrator.inverse(*given, 0.5, **keys))]


def design_answers(objects):
    risks, baseline = objects["causes"], objects["strata"]
    found = risks(INCIDENCE, DATA.times, features=FRAME)[:9].clone()
    return [found, baseline([0.3, 0.3], [1, 2], strata=["west", "north"])[0]]


def make_designs(version, folder):
    """What came with version 3."""
    design = {"weight": 1.0 + torch.arange(120) % 3, "entry": DATA.duration * (CAUSE == 1) / 4}
    fitting = INCIDENCE, DATA.times, CAUSE, DATA.duration
    objects = {
        "causes": cipot_torch.CompetingRisks().fit(*fitting, features=FRAME, **design),
        "strata": adapters.Breslow().fit(X.ravel() - 1, *DATA[2:], strata=SITE, **design),
    }
    states = {k: module.state_dict() for k, module in objects.items()}
    results = {"answers": design_answers(objects), "states": states}
    objects["report"] = cipot_torch.evaluate(*fitting, cause=2, given=0.1, time_unit="years")
    results["report"] = objects["report"].to_dict()
    Path(folder, f"designs_v{version}.pickle").write_bytes(pickle.dumps(objects))
    torch.save(results, Path(folder, f"designs_results_v{version}.pt"))


def make(version, folder):
    from sksurv.util import Surv

    kinds = {"named": GroupCiPOT, "local": LocalCiPOT, "cipot": CiPOT}
    objects = {k: kinds.get(k, AutoCiPOT)().fit(*DATA, **keys) for k, keys in KEYS.items()}
    results = {k: answers(objects[k], keys) for k, keys in KEYS.items()}
    objects["Breslow"] = adapters.Breslow().fit(X.ravel() - 1, *DATA[2:])
    results["Breslow"] = objects["Breslow"]([0.3], [1, 2])[0]
    results["states"] = {k: module.state_dict() for k, module in objects.items()}
    results["summary"] = objects["features"].summary()
    objects["collecting"] = AutoCiPOT().update(*DATA.rows(slice(80)))
    objects["CV"] = cipot_torch.CalibratedSurvivalCV(Exponential())
    objects["CV"].fit(X, Surv.from_arrays(*DATA[2:]))
    results["CV"] = torch.tensor(objects["CV"].predict_survival_function(X[:9], True))
    objects["horizon"] = metrics.horizon_calibration(DATA.curves[:, 1], *DATA[2:], 0.6)
    results["horizon"] = vars(objects["horizon"])
    test = cohort(120, seed=1, points=6)
    objects["report"] = cipot_torch.evaluate(*test, objects["auto"], group=SITE, at=0.6)
    results["report"] = objects["report"].to_dict()

    saver = ModelCheckpoint(folder, f"auto_v{version}")
    model, _ = train(CiPOTCallback(AutoCiPOT()), saver, validation=with_groups(VALIDATION)[0])
    raw = model.eval().predict_survival(VALIDATION[0][:9])
    results["checkpoint"] = model.calibrator(*raw, features=VALIDATION[0][:9]).detach()
    checkpoint = torch.load(saver.best_model_path)
    torch.save(checkpoint | {"callbacks": {}}, saver.best_model_path)  # they hold local paths
    Path(folder, f"more_v{version}.pickle").write_bytes(pickle.dumps(objects))
    torch.save(results, Path(folder, f"more_results_v{version}.pt"))
