"""The paper's survival models and the rival calibrators. Not installed."""

from .classical import AFT, GB, KaplanMeier
from .cox import CoxTime, DeepSurv
from .discrete import MTLR, ClosedDeepHit, DeepHit
from .interface import Model, Sample
from .library import PycoxDeepHit
from .quantile import CQRNN

MODELS: dict[str, type[Model]] = {
    "AFT": AFT,
    "GB": GB,
    "DeepSurv": DeepSurv,
    "N-MTLR": MTLR,
    "DeepHit": DeepHit,
    "CoxTime": CoxTime,
    "CQRNN": CQRNN,
    "DeepHit-0": ClosedDeepHit,
    "DeepHit-pycox": PycoxDeepHit,
    "KM": KaplanMeier,
}

__all__ = ["MODELS", "Model", "Sample"]
