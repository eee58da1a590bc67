"""Pictures of calibration, raw beside calibrated. They need matplotlib: the `plots` extra.

Each function takes the raw curves and an optional calibrator, draws on `ax` or on new axes, and
returns the axes. `group`, `covariate`, `features` and `resolution` are as in `evaluate`.
"""

from ._curves import survival_curves
from ._horizon import decision_curve, predicted_vs_observed
from ._scores import d_calibration, pp_plot

__all__ = ["d_calibration", "decision_curve", "pp_plot", "predicted_vs_observed", "survival_curves"]
