"""Calibrate a scikit-learn estimator without giving up a conformal set."""
