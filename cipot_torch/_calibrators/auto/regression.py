"""Fit f, with each term shrunk by the evidence for it.

A term is absent, or has a normal prior at one of a few scales. Under Laplace's approximation, and
with the other terms integrated out, each of those choices has an exact marginal likelihood. The
term then gets the prior covariance under which its mode is its mean over the choices. Such sweeps
alternate with Newton's steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .exposure import ExposureTable
from .terms import Term, cell_bases, list_terms

_SCALES = (0.0, 0.4, 1.0, 2.5)  # times a term's typical size; the last three are equally likely
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 40, 2.0, 2e-3  # the last two in units of f


class Regression(NamedTuple):
    log_rate: Tensor  # [anchors, bins]
    effects: Tensor  # [F], of the standardised features
    chances: Tensor  # that each of `list_terms` is present
    events: Tensor  # [anchors, bins], as fitted
    exposure: Tensor  # [anchors, bins]: the events that the raw model expects


def regress(table: ExposureTable, edges: Tensor, features: Tensor) -> Regression:
    """`features` is [points, F], where F may be 0."""
    count, event = features.shape[1], table.event
    log_rate, shift = edges.new_zeros(table.shape), features.new_zeros(len(features))
    weight = table.expect(log_rate, shift)
    events, exposure = table.sums(weight * event), table.exposure(weight)
    bases = cell_bases(edges, events)
    terms, design = list_terms(bases, count), torch.cat([*bases.values()], 2).flatten(0, 1)
    cells = design.shape[1]
    # From the coefficients of the terms to those of the cells' columns and the features.
    merge = torch.block_diag(torch.eye(cells), torch.eye(count).repeat(1, 2)).double()
    root = torch.cat([edges.new_full((t.columns.stop - t.columns.start,), t.size) for t in terms])
    root, theta, chances = root.diag(), torch.zeros_like(root), edges.new_zeros(len(terms))
    rounded, near, effects = table.rounded, False, edges.new_zeros(count)
    for _ in range(_MOST_STEPS):
        if rounded:
            weight = table.expect(log_rate, shift)
            events = table.sums(weight * event)
        if rounded or count:
            exposure = table.exposure(weight * shift.exp())
        fitted = (exposure * log_rate.exp()).flatten()
        gradient = design.T @ (events.flatten() - fitted)
        curvature = design.T @ (design * fitted[:, None])
        if count:
            scaled, rate = weight * shift.exp(), log_rate.exp()
            columns = scaled * table.cumulative(rate)
            mixed = table.exposure(features * scaled[:, None]) * rate[:, :, None]
            mixed, alone = (
                design.T @ mixed.flatten(0, 1),
                features.T @ (features * columns[:, None]),
            )
            gradient = torch.cat([gradient, features.T @ (weight * event - columns)])
            curvature = torch.cat(
                [torch.cat([curvature, mixed], 1), torch.cat([mixed.T, alone], 1)]
            )
        curvature = merge.T @ curvature @ merge
        linear_term = merge.T @ gradient + curvature @ theta
        if near:
            root, chances = _sweep(terms, root, curvature, linear_term)
        step = _covariance(root, curvature) @ linear_term - theta
        in_cells, in_features = (merge @ step).split([cells, count])
        changes = torch.cat([(design @ in_cells) * (fitted > 0), features @ in_features])
        length = float(changes.abs().max())
        theta = theta + step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        in_cells, effects = (merge @ theta).split([cells, count])
        log_rate = (design @ in_cells).view(table.shape).clamp(-30, 30)
        shift = features @ effects if count else shift
        if near and length < _SETTLED:
            break
        near = near or length < 0.5
    fitted = table.exposure(weight * shift.exp()) * log_rate.exp()
    return Regression(log_rate, effects, chances, fitted, table.exposure(weight))


def _covariance(root: Tensor, curvature: Tensor) -> Tensor:
    """Of the posterior, for the prior covariance `root @ root.T`, which may be singular."""
    inner = root.T @ curvature @ root
    inner.diagonal().add_(1)
    return root @ torch.linalg.solve(inner, root.T)


def _sweep(
    terms: list[Term], root: Tensor, curvature: Tensor, linear_term: Tensor
) -> tuple[Tensor, Tensor]:
    root, chances, scales = root.clone(), [], root.new_tensor(_SCALES)
    for _, columns, odds, size in terms:
        root[columns, columns] = 0
        others = curvature[columns] @ _covariance(root, curvature)
        information, directions = torch.linalg.eigh(
            curvature[columns, columns] - others @ curvature[:, columns]
        )
        score = directions.T @ (linear_term[columns] - others @ linear_term)
        variance = (size * scales[:, None]).square()
        kept = 1 / (1 + variance * information.clamp(min=0))
        evidence = (kept.log() + variance * kept * score.square()).sum(1) / 2
        prior = torch.where(scales > 0, odds / (len(scales) - 1), 1).log()
        posterior = (evidence + prior).softmax(0)
        root[columns, columns] = (
            directions * ((posterior @ (variance * kept)) / (posterior @ kept)).sqrt()
        )
        chances.append(1 - posterior[0])
    return root, torch.stack(chances)
