"""Collect the value checks of one call, so that they cost a single read from the device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import eager_cpu
from .._support.warnings import Mistake, warn
from .order import Labelled, order_mistake


class Checks:
    """Call `require` for each condition, then `run` or `guard` before a result leaves."""

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self._pending: list[tuple[Tensor, Callable[[], str], bool]] = []
        self._traced: list[tuple[Tensor, str]] = []
        self.waiting: list[Callable[[Checks], None]] = []  # those that a kernel may vouch for
        self._labelled: Labelled | None = None
        self.mistakes: list[Mistake] = []  # those that were warned of

    def compare_order(self, name: str, value: Any) -> None:
        """Warn if this argument's labels are those of an earlier one in another order."""
        if not self.enabled or self.mistakes or torch.compiler.is_compiling():
            return
        if not hasattr(value, "iloc"):  # only pandas has labels
            return
        labelled = Labelled(name, value.index)
        if self._labelled and (mistake := order_mistake(self._labelled, labelled)):
            self.mistakes.append(mistake)
            warn(mistake)
        self._labelled = labelled

    def require(self, ok: Tensor | bool, rule: str, explain: Callable[[], str]) -> None:
        """Refuse unless the 0-d `ok` holds. A traced graph can only state the `rule`."""
        if ok is True:
            return
        ok = torch.tensor(False, device="cpu") if ok is False else ok
        if torch.compiler.is_compiling():
            self._traced.append((ok, rule))
        else:
            self._pending.append((ok, lambda: f"{rule}, {explain()}", True))

    def soon(self, check: Callable[["Checks"], None], by_kernel: bool) -> None:
        """Make a check now, or leave it to the next kernel, which reads those values anyway."""
        if self.enabled and by_kernel and not torch.compiler.is_compiling():
            self.waiting.append(check)
        elif self.enabled:
            check(self)

    def advise(self, ok: Tensor, explain: Callable[[], str]) -> None:
        """Warn unless the 0-d `ok` holds."""
        if not torch.compiler.is_compiling():
            self._pending.append((ok, explain, False))

    def within(
        self,
        name: str,
        values: Tensor,
        low: float | None = None,
        high: float | None = None,
        remedy: Callable[[], str | None] = lambda: None,
    ) -> None:
        """Require finite values inside the bounds. `remedy` may know better than the usual one."""
        if not self.enabled or values.numel() == 0:
            return
        values = values.detach() if values.requires_grad else values
        largest = torch.finfo(values.dtype).max
        floor, ceiling = -largest if low is None else low, largest if high is None else high
        if torch.compiler.is_compiling():  # ONNX's minimum may pass over NaN
            inside = values.abs() < torch.inf
            inside = inside if low is None else inside & (values >= low)
            ok = (inside if high is None else inside & (values <= high)).all()
        else:
            least, most = values.aminmax()
            if eager_cpu(values) and floor <= least.item() and most.item() <= ceiling:
                return
            ok = (least >= floor) & (most <= ceiling)
        rule = f"`{name}` must be finite"
        if low is not None:
            rule += f" and at least {low:g}" if high is None else f" and within [{low:g}, {high:g}]"

        def explain() -> str:
            if not values.isfinite().all():
                return not_finite(values, remedy())
            bad = (values < floor) | (values > ceiling)
            hint = "Count time from each subject's start." if high is None else "Give fractions."
            return f"got {offenders(values, bad)}. {remedy() or hint}"

        self.require(ok, rule, explain)

    def guard(self, result: Tensor) -> Tensor:
        """`result`, if all conditions hold. Otherwise a traced graph gives NaN throughout.

        On a CPU the graph also raises. On an accelerator a failed assertion would destroy the
        context, and with it the process's use of the device.
        """
        self.catch_up()
        traced = self._traced
        if not traced:
            self.run()
            return result
        for ok, rule in traced if result.is_cpu else []:
            torch._assert_async(ok.cpu(), rule)
        all_ok = torch.stack([ok.to(result.device) for ok, _ in traced]).all()
        return torch.where(all_ok, result, torch.nan)

    def run(self) -> None:
        """Raise unless all conditions hold. This reads them, and so breaks a compiled graph."""
        self.catch_up()
        for ok, rule in self._traced:
            if not ok:
                raise RuntimeError(rule)
        pending, self._pending, self._traced = self._pending, [], []
        if not pending or _all([ok for ok, _, _ in pending]):
            return
        failed = [(explain, fatal) for ok, explain, fatal in pending if not ok]
        for explain, fatal in failed:
            if fatal:
                raise ValueError(explain())
        for explain, _ in failed:
            warn(explain())

    def catch_up(self) -> None:
        """Make the checks that were left to a kernel."""
        if self.waiting:
            waiting, later, self.waiting, self._pending = self.waiting, self._pending, [], []
            for check in waiting:
                check(self)
            self._pending += later


def _all(conditions: list[Tensor]) -> bool:
    """With one read from each device."""
    if len(conditions) == 1:
        return bool(conditions[0])
    devices = {ok.device for ok in conditions}
    return all(torch.stack([ok for ok in conditions if ok.device == d]).all() for d in devices)


def offenders(values: Tensor, bad: Tensor) -> str:
    """Name the first bad value and the first bad rows, as in "nan in rows [2, 7]"."""
    values, bad = torch.atleast_1d(values.detach().cpu(), bad.cpu())
    rows = bad.reshape(len(bad), -1).any(1).nonzero()[:, 0]
    first = values[rows[0]].flatten()[bad[rows[0]].flatten()][0].item()
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return (
        f"{first:{'.7g' if values.is_floating_point() else 'd'}} in rows {rows[:5].tolist()}{more}"
    )


def not_finite(values: Tensor, remedy: str | None = None) -> str:
    found = offenders(values, ~values.isfinite())
    return f"got NaN or infinity: {found}. {remedy or 'Drop or repair those rows.'}"
