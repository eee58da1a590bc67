"""Blocks of text and tables, for a terminal and for a notebook."""

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

WIDTH = 80
_LONGEST_LABEL = 22
_ELLIPSIS = ".."

Table = list[list[str]]  # its first row is its head
Block = str | Table  # a text may have several lines


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(
        _wrapped(block) if isinstance(block, str) else _aligned(block) for block in blocks
    )


def as_html(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts += [f"<p>{_escape(line)}</p>" for line in block.splitlines()]
        else:
            head, *body = block
            rows = [_html_row(head, "th"), *(_html_row(row, "td") for row in body)]
            parts.append(f"<table>{''.join(rows)}</table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def label(name: Any) -> str:
    """A user's label, which can neither start a line nor move the cursor."""
    shown = repr(name if isinstance(name, str | int | float) else str(name))
    if len(shown) <= _LONGEST_LABEL:
        return shown
    kept = (_LONGEST_LABEL - len(_ELLIPSIS)) // 2
    return shown[:kept] + _ELLIPSIS + shown[-kept:]


def when(at: float, unit: str | None) -> str:
    return f"time {at:.4g}" if unit is None else f"{at:.4g} {unit}"


def percent(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:.2%}" if 0 < value < 0.01 else f"{value:.1%}"


def number(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def span(interval: Sequence[float] | None, show: Callable[[float], str]) -> str:
    return "" if interval is None else f"({show(interval[0])} to {show(interval[1])})"


def _html_row(cells: list[str], tag: str) -> str:
    inner = "".join(f'<{tag} style="text-align: left">{_escape(cell)}</{tag}>' for cell in cells)
    return f"<tr>{inner}</tr>"


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")  # a pair would make a formula


def _wrapped(text: str) -> str:
    lines = text.splitlines()
    indent = "  " if len(lines) > 1 else ""
    return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent=indent) for line in lines)


def _aligned(rows: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
