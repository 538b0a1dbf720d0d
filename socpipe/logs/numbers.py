"""Numbers with a decimal point or comma, grouped thousands, and what spreadsheets add."""

import re
from collections.abc import Sequence

import polars as pl

from socpipe.logs.headers import parse_unit

PADDING = " \t\r\"'=\0\x1a\xa0\ufeff"
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?")
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}(\{0}\d{{3}})+(\{1}\d*)?$"


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip(PADDING)) is not None


def unit_after(text: str) -> str:
    """The unit in a cell such as `3.7 V`; empty in any other."""
    number = _NUMBER.match(text := text.strip(PADDING))
    unit = text[number.end() :].strip() if number else ""
    return unit if parse_unit(unit) else ""


def has_decimal_comma(cells: Sequence[str]) -> bool:
    """`1,234` could be either, so it counts only in a table that has no decimal point."""
    numbers = (cell.strip(PADDING) for cell in cells if "," in cell and is_number(cell))
    commas = [number for number in numbers if number.rfind(",") > number.rfind(".")]
    if any(not re.match(_GROUPED.format(",", "."), number) for number in commas):
        return True
    return bool(commas) and not any("." in cell and is_number(cell) for cell in cells)


def parse_numbers(cells: pl.Series, decimal_comma: bool) -> pl.Series:
    """Null where a cell is no number. `decimal_comma` settles only what the column leaves open."""
    if cells.dtype != pl.String:
        return cells.cast(pl.Float64, strict=False)
    if not decimal_comma:
        numbers = cells.cast(pl.Float64, strict=False)
        if numbers.null_count() == cells.null_count():
            return numbers
    text = cells.str.normalize("NFKC").str.strip_chars(PADDING).str.replace("−", "-", literal=True)
    text = text.str.replace_all(r"\b['’ \xa0\u202f](\d{3})", "${1}")
    # Accountants' formats, which a spreadsheet may have been left in.
    text = text.str.replace(r"^\((\d[^()]*)\)$|^(\d[\d.,]*)-$", "-${1}${2}")
    for mark, other, usually_groups in ((".", ",", decimal_comma), (",", ".", not decimal_comma)):
        marked = text.filter(text.str.contains(rf"\d\{mark}\d"))
        could_group = len(marked) and marked.str.contains(_GROUPED.format(mark, other)).all()
        must_group = marked.str.contains(rf"\{mark}\d+[.,]").any()
        if could_group and (usually_groups or must_group):
            text = text.str.replace_all(mark, "", literal=True)
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
