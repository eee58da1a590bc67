"""Fit all that goes with one set of weights: the calibrator, and a Cox module's baseline."""

from collections.abc import Callable
from typing import Any

from .._state.fingerprints import Fingerprint, fingerprint
from .._state.module import saved_bytes
from . import baselines, records
from .loaders import Source, training_sources
from .passes import ModelRun
from .records import Record

Sources = Callable[[], list[Source]]


def fit_in_place(
    run: ModelRun, module: Any, sources: Sources, training: Sources | None = None
) -> Record:
    """For the module's own weights. Every rank ends with those of rank 0."""
    if run.shared:
        module.load_state_dict(run.rank_zero_state(module.state_dict()))
    return fit_for(fingerprint(module.state_dict()), run, module, sources, training)


def fit_for(
    weights: Fingerprint,
    run: ModelRun,
    module: Any,
    sources: Sources,
    training: Sources | None = None,
) -> Record:
    """The module holds those `weights`. `training` is by default its Trainer's."""
    if run.reader.cox and run.reader.baseline is None:
        training = training or (lambda: training_sources(module._trainer))
        run.reader.baseline = baselines.fit(run, training)
    baseline = None if run.reader.baseline is None else saved_bytes(run.reader.baseline)
    return records.record(run.fit(sources), weights, baseline)
