"""Read what comes with one value for each subject."""

import torch
from torch import Tensor

from .._outcomes import Outcomes
from .._tensors import moved
from .arrays import ArrayLike, to_column, to_floats, to_tensor
from .checks import Checks, not_finite, offenders
from .labels import Names, is_categorical, label_codes


def read_values(
    name: str,
    values: ArrayLike,
    checks: Checks,
    like: Tensor | None = None,
    low: float | None = None,
    high: float | None = None,
) -> Tensor:
    """Finite floats [N], with the length and device of `like`."""
    count, device = (None, None) if like is None else (like.shape[0], like.device)
    checks.compare_order(name, values)
    column = to_column(name, to_floats(name, values, device), count)
    checks.within(name, column, low, high)
    return column


def read_event(
    event: ArrayLike,
    checks: Checks,
    like: Tensor | None = None,
    name: str = "event",
    duration: Tensor | None = None,
) -> Tensor:
    """Booleans [N], with the length and device of `like`."""
    remedy = 'Only booleans or 0/1 are accepted: compare it, as in `status == "dead"`.'
    codes = to_column(name, to_tensor(name, event, remedy), None if like is None else like.shape[0])
    checks.compare_order(name, event)
    device = codes.device if like is None else like.device
    if checks.enabled and codes.dtype != torch.bool:
        valid = (codes == 0) | (codes == 1)
        rule = f"`{name}` must be booleans or 0/1"
        checks.require(valid.all(), rule, lambda: _diagnose(codes, ~valid, duration))
    return moved(codes if codes.dtype == torch.bool else codes != 0, device)


def _diagnose(codes: Tensor, bad: Tensor, duration: Tensor | None) -> str:
    if not codes.isfinite().all():
        return not_finite(codes)
    seen = set(codes.unique()[:12].tolist())
    if duration is not None and ((duration == 0) | (duration == 1)).all():
        guess = "`event` and `duration` look swapped: the order is `event, duration`."
    elif seen <= {1, 2}:
        guess = "It looks coded 1/2, as in R: pass `event == 2` if 2 marks an event."
    elif seen <= set(range(10)):
        guess = (
            "For competing risks pass `event == k` for the cause k, but know that censoring the "
            "other causes overstates its absolute risk. In CDISC's `CNSR`, 0 is the event: pass "
            "`event == 0`."
        )
    else:
        guess = "Pass 1 for an event and 0 for censoring. Are `event` and `duration` swapped?"
    return f"got {offenders(codes, bad)}. {guess}"


def read_outcomes(
    event: ArrayLike,
    duration: ArrayLike,
    checks: Checks,
    like: Tensor | None = None,
    prefix: str = "",
    by_kernel: bool = False,
) -> Outcomes:
    """`event` as booleans and `duration` as floats, [N] each. See `Checks.soon` for `by_kernel`."""
    given = to_tensor(f"{prefix}duration", duration, "Count time in numbers, such as days.")
    if given.dtype == torch.bool:
        raise ValueError(
            f"`{prefix}duration` must hold times, got booleans. `event` and `duration` look "
            "swapped: the order is `event, duration`."
        )
    checks.compare_order(f"{prefix}duration", duration)
    times = read_values(f"{prefix}duration", given, Checks(False), like).detach()

    def check(now: Checks) -> None:
        now.within(f"{prefix}duration", times, 0, remedy=lambda: _duration_remedy(seen, times))

    checks.soon(check, by_kernel)
    seen = read_event(event, checks, times, f"{prefix}event", times)
    return Outcomes(seen, times)


def _duration_remedy(event: Tensor, duration: Tensor) -> str | None:
    if duration.isnan().any():
        return None
    if duration.isinf().any():
        return (
            "For a subject without an event, give the last time of follow-up. Keep those rows: "
            "dropping them would bias every result."
        )
    if not (duration[event] < 0).any() and (duration[~event] <= 0).all():
        return "They are negative for the censored, as XGBoost codes them: pass `abs(duration)`."
    return None


def require_subjects(count: int, purpose: str) -> None:
    if count == 0:
        raise ValueError(f"{purpose} needs at least one subject, got no subjects.")


def read_labels(group: ArrayLike | None, checks: Checks, like: Tensor) -> tuple[Tensor, Names]:
    """Labels as integers [N], with the length and device of `like`, and what those stand for."""
    if group is None or isinstance(group, dict):
        raise ValueError(
            "GroupCiPOT needs `group`, one label a subject. In the callback it comes from "
            'the key "group" of a mapping batch, or from `step`.'
        )
    checks.compare_order("group", group)
    remedy = "Give each group a fixed integer or name, the same in every call."
    names: Names = {}
    if not (isinstance(group, Tensor) or torch.compiler.is_compiling()) and is_categorical(group):
        group, names = label_codes("group", group)
    labels = to_column("group", to_tensor("group", group, remedy), like.shape[0])
    if checks.enabled and labels.is_floating_point():
        # Past this size, floats no longer tell neighbouring integers apart.
        whole = (labels == labels.round()) & (labels.abs() <= 2 / torch.finfo(labels.dtype).eps)
        checks.require(
            whole.all(),
            "`group` must hold integers",
            lambda: f"got {offenders(labels, ~whole)}. {remedy}",
        )
    return moved(labels.long(), like.device), names
