"""What a user's editor must accept, and what it must mark. It is checked, and never run."""

# pyright: reportUnnecessaryTypeIgnoreComment=error

from typing import assert_type

import lightning
import pytorch_lightning
from torch import Tensor

import cipot_torch
from cipot_torch import AutoCiPOT, Calibrator, CiPOT, CiPOTCallback, CompetingRisks, Report


def accepted(curves: Tensor, times: Tensor, event: Tensor, duration: Tensor) -> None:
    calibrator = AutoCiPOT().fit(curves, times, event, duration, weight=duration, features=None)
    assert_type(calibrator, AutoCiPOT)
    assert_type(calibrator(curves, times), Tensor)
    assert_type(calibrator(curves, times, at=2, given=1.5, features=None), Tensor)
    assert_type(calibrator.inverse(curves, times, [0.9, 0.5]), Tensor)
    assert_type(CiPOT()(curves, times), Tensor)
    assert_type(CompetingRisks()(incidence=curves, times=times), Tensor)
    assert_type(CompetingRisks().inverse(incidence=curves, times=times), Tensor)
    assert_type(CompetingRisks().restricted_mean(curves=curves, times=times, up_to=2), Tensor)
    assert_type(cipot_torch.evaluate(curves, times, event, duration, calibrator), Report)
    assert_type(any_calibrator(calibrator, curves, times), Tensor)
    pytorch_lightning.Trainer(callbacks=[CiPOTCallback()])
    lightning.Trainer(callbacks=[CiPOTCallback(AutoCiPOT())])


def any_calibrator(calibrator: Calibrator, curves: Tensor, times: Tensor) -> Tensor:
    return calibrator(curves, times, features=None)


def marked(curves: Tensor, times: Tensor, event: Tensor, duration: Tensor) -> None:
    """Each of these lines is an error, or else its comment is."""
    AutoCiPOT().fit(curves, times, event, duration, wieght=duration)  # type: ignore
    AutoCiPOT()(curves, times, giveb=1)  # type: ignore
    CiPOT()(curves, times, features=curves)  # type: ignore
    cipot_torch.AutoCipot()  # type: ignore
