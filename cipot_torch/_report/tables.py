"""Blocks of text and tables, for a terminal and for a notebook."""

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

WIDTH = 80
Block = str | list[list[str]]  # a paragraph, or a table whose first row is its head


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(_paragraph(b) if isinstance(b, str) else _table(b) for b in blocks)


def as_html(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts += [f"<p>{_escape(line)}</p>" for line in block.splitlines()]
            continue
        rows = [
            "".join(f'<{tag} style="text-align: left">{_escape(cell)}</{tag}>' for cell in row)
            for tag, row in zip(["th", *["td"] * len(block)], block)
        ]
        parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def label(name: Any) -> str:
    """A user's label, which can neither start a line nor move the cursor."""
    shown = repr(name if isinstance(name, str | int | float) else str(name))
    return shown if len(shown) <= 22 else f"{shown[:10]}..{shown[-10:]}"


def when(at: float, unit: str | None) -> str:
    return f"time {at:.4g}" if unit is None else f"{at:.4g} {unit}"


def percent(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.{2 if 0 < value < 0.01 else 1}%}"


def number(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def span(interval: Sequence[float] | None, show: Callable[[float], str]) -> str:
    return "" if interval is None else f"({show(interval[0])} to {show(interval[1])})"


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")  # a pair would make a formula


def _paragraph(text: str) -> str:
    lines = text.splitlines()
    indent = "  " if len(lines) > 1 else ""
    return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent=indent) for line in lines)


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
