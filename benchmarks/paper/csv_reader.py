"""Read a CSV file as people save it. What the file does not settle is asked for, never guessed."""

import codecs
import csv
import io
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from cipot_torch import CiPOTWarning

MISSING = {"", "na", "n/a", "#n/a", "nan", "nann", "null", "?", ".", "-"}
MOST_CATEGORIES = 100
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_NUMBER = {
    mark: rf"[+-]?((\d+|[1-9]\d{{0,2}}([{groups} '\u2019]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
    r"([eE][+-]?\d+)?"
    for mark, groups in [(".", ","), (",", ".")]
}
_DECORATED = r"[$€£(]? ?[+-]?\d[\d.,]* ?[%$€£)]?|\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?"
# A number between a bound or a currency and a unit, as in "<0.5", "USD 12" and "27.1 kg/m2".
_QUANTITY = (
    r"^(?P<before>[<>≤≥~≈=$€£¥₹]{1,2}|USD|EUR|GBP|CHF)? ?"
    r"(?P<number>[+-]?[.,]?\d+(?:[.,' ]\d+)*)"
    r"(?P<unit> ?(?:[^\d\s.,+\-\u2013:=]\D*(?:\d\D*)?)?)$"
)
_LABEL_ENDINGS = [*"abcdABCD", "st", "nd", "rd", "th"]  # of stages and ordinals


def read_csv(
    path: Path,
    required: Sequence[str],
    drop: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Columns of floats or of category names, indexed by their line in the file.

    The header is the first row that names the `required` columns, in any case.
    """
    try:
        table = _cells(_decode(path.read_bytes(), encoding), required, drop)
        table = table.mask(table.apply(lambda column: column.str.lower().isin(MISSING)))
        mark = decimal or _decimal_mark(table)
        return pd.DataFrame({name: _typed(table[name].astype("string"), mark) for name in table})
    except (ValueError, csv.Error, LookupError) as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(contents: bytes, encoding: str | None) -> str:
    if contents.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive. Save it as CSV.")
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encoding = encoding or next((e for e in marks if contents.startswith(marks[e])), "utf-8")
    remedy = "Name its encoding, as in --encoding cp1252 or --encoding utf-16-le."
    try:
        text = contents.decode(encoding)
    except UnicodeDecodeError as error:
        line = contents[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not {encoding} text. {remedy}") from None
    if "\0" in text:
        raise ValueError(f"it holds NUL bytes, so it is not {encoding} text. {remedy}")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split())


def _cells(text: str, required: Sequence[str], drop: Sequence[str]) -> pd.DataFrame:
    wanted = {_tidy(name).casefold(): name for name in (*required, *drop)}
    for separator in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True
        )
        rows = {reader.line_num: list(map(_tidy, row)) for row in reader}  # noqa: B035
        needed = {_tidy(name).casefold() for name in required}
        start = next((n for n, row in rows.items() if needed <= set(map(str.casefold, row))), None)
        if start is not None:
            break
    else:
        raise ValueError(
            f"no row names the columns {list(required)}, between commas, semicolons, tabs or bars. "
            f"The file starts {text.strip()[:120]!r}."
        )
    header = [wanted.get(name.casefold(), name) for name in rows[start]]
    if absent := [name for name in drop if name not in header]:
        raise ValueError(f"there is no column {absent[0]!r} to drop. It has {header}.")
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise ValueError(f"the header on line {start} names {twice[0]!r} twice.")
    named = [place for place, name in enumerate(header) if name]
    body = {line: row for line, row in rows.items() if line > start and any(row)}
    for line, row in body.items():
        if len(row) <= named[-1] or any(row[len(header) :]):
            raise ValueError(f"line {line} has {len(row)} fields and the header {len(header)}.")
        if any(cell and not name for cell, name in zip(row, header)):
            raise ValueError(
                f"line {line} has a value in a column with no name. Name or remove it."
            )
    if not body:
        raise ValueError("there are no rows below the header.")
    cells = [[row[place] for place in named] for row in body.values()]
    table = pd.DataFrame(cells, list(body), [header[place] for place in named], dtype="string")
    if separator != ",":
        table.attrs["either mark"] = True
    return table.drop(columns=list(drop)).replace("\u2212", "-", regex=True)


def _decimal_mark(table: pd.DataFrame) -> str:
    cells = pd.Series(table.to_numpy().ravel(), dtype="string").dropna().drop_duplicates()
    cells = cells[cells.str.contains("[.,]")]
    point, comma = (cells.str.fullmatch(_NUMBER[mark]) for mark in ".,")
    only_point, only_comma, either = (
        cells[point & ~comma],
        cells[comma & ~point],
        cells[point & comma],
    )
    remedy = "Say which is the decimal mark: --decimal . or --decimal ,"
    if len(only_point) and len(only_comma):
        raise ValueError(f"it has both {only_point.iloc[0]!r} and {only_comma.iloc[0]!r}. {remedy}")
    if not table.attrs.get("either mark"):  # between commas, a point is a decimal point
        either = either[either.str.contains(",")]
    if len(either) and not len(only_point) and not len(only_comma):
        raise ValueError(f"{either.iloc[0]!r} can be read in two ways. {remedy}")
    return "," if len(only_comma) else "."


def _are_quantities(cells: pd.Series) -> pd.Series:
    """Which are numbers with a unit, and not labels such as "2nd", "3b", "40-49" or "1 poor".

    A quantity has a fraction, or shares its unit with another number.
    """
    parts = cells.astype(object).str.extract(_QUANTITY).dropna(subset="number").fillna("")
    parts = parts[~parts["unit"].isin(_LABEL_ENDINGS)]
    units = parts["before"] + parts["unit"].str.strip().str.lower()
    is_shared = parts["number"].groupby(units).transform("nunique") > 1
    has_fraction = parts["number"].str.contains("[.,]")
    return ((units != "") & (is_shared | has_fraction)).reindex(cells.index, fill_value=False)


def _typed(column: pd.Series, mark: str) -> pd.Series:
    present = column.dropna()
    if present.str.lower().isin(_TRUTH).all():
        return column.str.lower().map(_TRUTH).astype(float)
    is_number = present.str.fullmatch(_NUMBER[mark])
    if is_number.all():
        digits = column.str.replace(rf"[^\deE+\-{mark}]", "", regex=True).str.replace(",", ".")
        return digits.astype("Float64").astype(float)
    if present.str.fullmatch(f"{_DECORATED}|{_NUMBER['.']}|{_NUMBER[',']}").mean() >= 0.5:
        line = is_number.idxmin()
        raise ValueError(
            f"line {line} has {present[line]!r} in column {column.name!r}, which is no plain "
            f"number with the decimal mark {mark!r}. Mend it, or leave the column out with --drop."
        )
    too_many = present.nunique() > min(MOST_CATEGORIES, max(20, len(present) // 2))
    is_quantity = _are_quantities(present)
    if (is_quantity | is_number).mean() >= 0.5:
        line = is_quantity.idxmax()
        finding = f"line {line} has {present[line]!r} in column {column.name!r}"
        remedy = "Keep only the numbers, in one unit, or leave the column out with --drop."
        if too_many:
            raise ValueError(f"{finding}, which is no plain number. {remedy}")
        warnings.warn(
            f"Check the input: {finding}, so that column is read as categories, and not as "
            f"numbers. {remedy}",
            CiPOTWarning,
            stacklevel=1,
        )
    if too_many:
        raise ValueError(
            f"column {column.name!r} has {present.nunique():,} different texts, such as "
            f"{present.iloc[0]!r}: too many for categories. Leave it out with --drop."
        )
    return column.astype(object).where(column.notna(), float("nan"))
