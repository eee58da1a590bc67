import pickle

import numpy as np
import pytest
from joblib import parallel_config
from lifelines import CoxPHFitter
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, RepeatedKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics as sksurv
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from cipot_torch import CalibratedSurvivalCV, CiPOT, CiPOTWarning, GroupCiPOT, adapters

from .helpers import close

COX = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(alpha=1))


@pytest.fixture(scope="module")
def data(gbsg):
    x, event, duration = gbsg
    return x[:250], Surv.from_arrays(event[:250], duration[:250])


def test_it_is_a_calibrator_on_out_of_fold_predictions(data):
    x, y = data
    template = CiPOT(9)
    expected = CiPOT(9)
    for train, test in StratifiedKFold(3, shuffle=True, random_state=0).split(x, y["event"]):
        functions = clone(COX).fit(x.iloc[train], y[train]).predict_survival_function(x.iloc[test])
        expected.update(*adapters.from_sksurv(functions), y["event"][test], y["time"][test])
    raw = adapters.from_sksurv(clone(COX).fit(x, y).predict_survival_function(x))
    with parallel_config("threading"):
        model = CalibratedSurvivalCV(COX, template, cv=3, n_jobs=2).fit(x, y)
    model = pickle.loads(pickle.dumps(model))
    curves = model.predict_survival_function(x, return_array=True)
    close(curves, expected.compute()(*raw))
    close(model.predict_survival_function(x)[7](model.unique_times_), curves[7])
    close(model.score(x, y), clone(COX).fit(x, y).score(x, y), 1e-9)
    with pytest.raises(ValueError, match="not fitted"):
        template(*raw)
    with pytest.raises(NotFittedError):
        clone(model).predict(x)


def test_a_frozen_estimator_is_only_calibrated(data):
    x, y = data
    fitted = clone(COX).fit(x[:120], y[:120])
    model = CalibratedSurvivalCV(FrozenEstimator(fitted), CiPOT()).fit(x[120:], y[120:])
    raw = adapters.from_sksurv(fitted.predict_survival_function(x[120:]))
    expected = CiPOT().fit(*raw, y["event"][120:], y["time"][120:])(*raw)
    close(model.predict_survival_function(x[120:], return_array=True), expected)


@pytest.mark.parametrize(
    "scorer",
    [
        lambda model: sksurv.as_concordance_index_ipcw_scorer(model, tau=1500),
        lambda model: sksurv.as_cumulative_dynamic_auc_scorer(model, [500, 1000]),
        lambda model: sksurv.as_integrated_brier_score_scorer(model, [500, 1000]),
    ],
)
def test_a_grid_search_with_scikit_survivals_scorers(data, scorer):
    x, y = data
    y = Surv.from_arrays(y["event"] & (y["time"] < 1600), y["time"].clip(max=1600))
    grid = {"estimator__estimator__alpha": [1, 100]}
    wrapped = scorer(CalibratedSurvivalCV(CoxPHSurvivalAnalysis(), cv=2))
    search = GridSearchCV(wrapped, grid, cv=2, error_score="raise").fit(x, y)
    assert 0.1 < abs(search.best_score_) < 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": StandardScaler()}, "predict_survival_function"),
        ({"calibrator": GroupCiPOT()}, "needs no groups"),
        ({"cv": 1}, "`cv`"),
        ({"cv": [(np.arange(200), np.arange(150, 250))]}, "has seen it"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        CalibratedSurvivalCV(**{"estimator": COX, **options}).fit(*data)
    with pytest.raises(ValueError, match="structured array"):
        CalibratedSurvivalCV(COX).fit(data[0], np.ones((250, 2)))


class Stratified(BaseEstimator):
    def fit(self, X, y):
        table = X.assign(e=y["event"], t=y["time"])
        self.model_ = CoxPHFitter(penalizer=0.1).fit(table, "t", "e", strata="site")
        return self

    def predict_survival_function(self, X):
        return self.model_.predict_survival_function(X)


def test_a_stratified_model_on_an_index_that_repeats(data):
    x = data[0][["age", "pnodes"]].assign(site=np.arange(250) % 2)
    y = data[1]
    repeated = x.set_axis(np.arange(250) % 125)
    clean, relabelled = (
        CalibratedSurvivalCV(Stratified(), cv=2).fit(frame, y) for frame in (x, repeated)
    )
    close(
        relabelled.predict_survival_function(repeated, True),
        clean.predict_survival_function(x, True),
    )
    with pytest.warns(CiPOTWarning, match="repeated labels.*reset_index"):
        adapters.from_frame(clean.estimator_.predict_survival_function(repeated))


def test_a_search_as_the_estimator(data):
    search = GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [1]}, cv=2)
    searched, plain = (
        CalibratedSurvivalCV(estimator, cv=2).fit(*data).predict(data[0])
        for estimator in (search, CoxPHSurvivalAnalysis(alpha=1))
    )
    close(searched, plain)


def test_repeated_folds_count_a_subject_once(data):
    model = CalibratedSurvivalCV(COX, cv=RepeatedKFold(n_splits=2, n_repeats=2, random_state=0))
    assert "Fitted on 250 subjects" in model.fit(*data).calibrator_.summary()


def test_the_calibrators_options_and_cumulative_hazards(data):
    template = CiPOT(9)
    model = CalibratedSurvivalCV(COX, template, cv=2).set_params(calibrator__resolution=1)
    assert clone(model).get_params()["calibrator__resolution"] == 1
    assert "resolution=0" in repr(template) and len(model.fit(*data).calibrator_.levels) == 9
    hazards = model.predict_cumulative_hazard_function(data[0][:3])
    close(
        np.exp(-hazards[2](model.unique_times_)), model.predict_survival_function(data[0], True)[2]
    )
    with pytest.raises(ValueError, match="has the options"):
        model.set_params(calibrator__alpha=1)
