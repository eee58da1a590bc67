"""Turn the predictions of other survival libraries into `(curves, times)`."""

from ._breslow import Breslow
from ._libraries import from_frame, from_sksurv
from ._parametric import from_quantiles, from_weibull

__all__ = ["Breslow", "from_frame", "from_quantiles", "from_sksurv", "from_weibull"]
