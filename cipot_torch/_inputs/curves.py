"""Read curves, their grid and the queries on them."""

import torch
from torch import Tensor

from .._curves import Curves, is_clean, mend
from .._tensors import eager_cpu, kernel_blocks, may_branch, wide
from .arrays import ArrayLike, is_frame, to_floats, to_tensor
from .checks import Checks, not_finite, offenders

# How far rounding may push a curve up or out of [0, 1]. float64 allows for float32's rounding,
# because such values often arrive widened, in lists and frames.
TOLERANCE = {torch.float64: 1e-6, torch.float32: 1e-5, torch.float16: 2**-8, torch.bfloat16: 2**-6}
CURVES_RULE = "`curves` must be survival probabilities that fall within [0, 1]"


def read_curves(curves: ArrayLike, times: ArrayLike, checks: Checks) -> Curves:
    values, grid = read_layout(curves, times, checks)
    return check_values(values, grid, checks)


def read_layout(curves: ArrayLike, times: ArrayLike, checks: Checks) -> tuple[Tensor, Tensor]:
    """Values [N, T], not yet checked, and their checked grid [N or 1, T]."""
    if is_frame(curves):
        raise ValueError(
            "`curves` must be an [N, T] array with one subject a row, got a data frame. lifelines "
            "and pycox frames are [T, N]: use `curves, times = adapters.from_frame(frame)`. "
            "If its rows are subjects, pass `frame.to_numpy()`."
        )
    values = to_floats("curves", curves)
    grid = read_grid(times, values.device, checks)
    if values.ndim == 1 and grid.ndim == 2 and values.shape[0] == grid.shape[1]:
        values = values.expand(grid.shape)
    if values.ndim != 2 or grid.shape != values.shape[-grid.ndim :]:
        hint = "Give one time for each column."
        if values.ndim == 1:
            hint = "For a single subject pass `curves[None]`."
        elif values.ndim == 2 and values.shape[0] == grid.shape[-1]:
            hint = "It looks transposed: pass `curves.T`, or see `adapters.from_frame`."
        raise ValueError(
            "`curves` must be [N, T] with `times` [T] or [N, T], or [T] with `times` [N, T]; "
            f"got curves {list(values.shape)} and times {list(grid.shape)}. {hint}"
        )
    return values, grid if grid.ndim == 2 else grid.unsqueeze(0)


def read_grid(
    times: ArrayLike, device: torch.device, checks: Checks, name: str = "times"
) -> Tensor:
    """A grid [T] or [N, T] on `device`: finite, from 0 on, never falling."""
    given = to_tensor(name, times)
    if given.ndim not in (1, 2) or given.shape[-1] == 0:
        raise ValueError(f"`{name}` must be [T] or [N, T] with T >= 1, got {list(given.shape)}.")
    grid = to_floats(name, given, device)
    checks.within(name, grid, low=0)
    if not checks.enabled:
        return grid
    if wide(device) != torch.float64 and given.is_cpu:
        _refuse_merged_times(name, given)

    def explain() -> str:
        found = offenders(grid[..., 1:], grid[..., 1:] < grid[..., :-1])
        if grid.ndim == 1:
            return f"got a fall to {found}. Sort the grid, and the curves' columns with it."
        return (
            f"got a fall to {found}. For crossing quantiles use "
            f'`functional.make_monotonic({name}, "rearrange", increasing=True)`.'
        )

    rising = (grid[..., 1:] >= grid[..., :-1]).all()
    checks.require(rising, f"`{name}` must be in ascending order", explain)
    return grid


def _refuse_merged_times(name: str, times: Tensor) -> None:
    merged = (times.diff() > 0) & (times.float().diff() == 0)
    if merged.any():
        raise ValueError(
            f"`{name}` needs float64 to tell {offenders(times[..., 1:], merged)} from the time "
            "before it, and this device has none. Move the curves to the CPU."
        )


def check_values(values: Tensor, grid: Tensor, checks: Checks) -> Curves:
    """Accept values that are within rounding of falling curves in [0, 1]."""
    if not checks.enabled:
        return Curves(values, grid, rough=True)
    if may_branch(values):
        # The tolerance stays outside: torch.cond fails on floats that are traced as symbols.
        gap = torch.cond(
            is_clean(values),
            lambda v: v.new_zeros(()),
            lambda v: (v - mend(v)).abs().max(),
            (values,),
        )
        checks.require(gap <= TOLERANCE[values.dtype], CURVES_RULE, str)
        return Curves(values, grid, rough=True)
    parts = kernel_blocks(values, values.shape[1] // 2)
    verdicts = []
    for part in parts:
        block = values[part]
        mended = mend(block)
        if mended is not block or not eager_cpu(block):
            verdicts.append(((block - mended).abs() <= TOLERANCE[values.dtype]).all())
    if verdicts:
        checks.require(torch.stack(verdicts).all(), CURVES_RULE, lambda: _diagnose(values))
    return Curves(mended, grid) if len(parts) == 1 else Curves(values, grid, rough=bool(verdicts))


def _diagnose(values: Tensor) -> str:
    """Say what came in place of survival curves."""
    values = values.detach().cpu()
    if not values.isfinite().all():
        return not_finite(values)
    tolerance = TOLERANCE[values.dtype]
    found = offenders(values, ~((values - mend(values)).abs() <= tolerance))
    steps, low, high = values.diff(), values.min(), values.max()
    rises, falls = (steps > tolerance).sum(), (steps < -tolerance).sum()
    climbs = falls == 0 and (values[:, -1] - values[:, 0] > tolerance).any()
    if low < -0.1:
        guess = "They look like logits or log-probabilities: convert them to probabilities."
    elif high > 1.1 and climbs:
        guess = "They look like cumulative hazards: pass `exp(-curves)`."
    elif 1.1 < high <= 100.01 and rises == 0:
        guess = "They look like percentages: pass `curves / 100`."
    elif high > 1.1:
        guess = "They look like hazards, logits or risk scores: convert them, or see `adapters`."
    elif climbs:
        guess = "They look like a CDF (pass `1 - curves`) or like rising hazards."
    else:
        guess = 'To mend them, use `functional.make_monotonic(curves, "floor").clamp(0, 1)`.'
        if rises * 3 > falls and values[:, 0].float().mean() < 0.5:
            guess = (
                "They look like hazards (pass `(1 - curves).cumprod(1)`) or event probabilities "
                f"(pass `1 - curves.cumsum(1)`). If they are survival curves: {guess}"
            )
    return f"got {found}. {guess}"


def read_query(
    name: str, query: ArrayLike, values: Tensor, checks: Checks, high: float | None = None
) -> tuple[Tensor, bool]:
    """A scalar, [M] or [N, M] query as [N or 1, M], and whether it was a scalar."""
    tensor = to_floats(name, query, values.device)
    count = values.shape[0]
    if tensor.ndim > 2 or (tensor.ndim == 2 and tensor.shape[0] != count):
        raise ValueError(
            f"`{name}` must be a scalar, [M], or [{count}, M] with one row for each subject, "
            f"got {list(tensor.shape)}."
        )
    checks.within(name, tensor, low=0, high=high)
    return torch.atleast_2d(tensor), tensor.ndim == 0
