"""Read curves and apply maps. Callers know nothing of back ends, block sizes or compilation.

Every operation mends the rounding in each row as it reads it, and reports whether that was all.
"""

from .dispatch import area, at_times, check, inverse, is_grid, on_grid, row_blocks
from .operands import TOLERANCE, Curves, Maps, Reading
from .reference.rows import mend

__all__ = [
    "TOLERANCE",
    "Curves",
    "Maps",
    "Reading",
    "area",
    "at_times",
    "check",
    "inverse",
    "is_grid",
    "mend",
    "on_grid",
    "row_blocks",
]
