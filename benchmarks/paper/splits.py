"""Split a data set as the paper does, and prepare its features from the training part alone."""

from typing import NamedTuple

import numpy as np
import torch
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch import Tensor

from baselines import Sample

from .datasets import Dataset


class Split(NamedTuple):
    everyone: Sample
    train: Tensor  # rows of `everyone`
    validation: Tensor
    test: Tensor


def split(dataset: Dataset, number: int) -> Split:
    """A tenth for testing, then a tenth of the rest for validation."""
    random = np.random.default_rng(number)
    rest, test = _hold_out(dataset, np.arange(len(dataset.event)), random)
    train, validation = _hold_out(dataset, rest, random)
    return Split(encode(dataset, train), *map(torch.tensor, (train, validation, test)))


def encode(dataset: Dataset, train: np.ndarray) -> Sample:
    """Everyone, imputed and scaled by the rows of `train`."""
    columns = make_column_transformer(
        (
            SimpleImputer(strategy="median", keep_empty_features=True),
            make_column_selector(dtype_include="number"),
        ),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    steps = make_pipeline(columns, VarianceThreshold(), StandardScaler())
    x = steps.fit(dataset.features.iloc[train]).transform(dataset.features)
    return Sample(*map(torch.tensor, (x.astype("float32"), dataset.event, dataset.duration)))


def _hold_out(
    dataset: Dataset, rows: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Stratified on event and time: in that order, one subject at random from each run of ten."""
    rows = rows[np.lexsort((random.random(len(rows)), dataset.duration[rows], dataset.event[rows]))]
    edges = np.linspace(0, len(rows), round(len(rows) / 10) + 1).astype(int)
    held = random.integers(edges[:-1], edges[1:])
    return np.sort(np.delete(rows, held)), np.sort(rows[held])
