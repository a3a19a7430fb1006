"""Excel workbooks. One sheet is written out as text, and read as any other table. Formulas give their last values."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from tdas.base.display import optional
from tdas.base.errors import InputError
from tdas.base.tables import choose
from tdas.records.captures.columns import Columns, listed, require_file_size
from tdas.records.captures.table import TextTable
from tdas.records.captures.text import read_table, scratch_file

Sheet = Callable[[], Iterable[Sequence[object]]]
"""Gives the rows, from the first."""


def read_xlsx(path: Path, picked: Sequence[str]) -> Columns:
    """Excel 2007 and later."""
    openpyxl = optional("openpyxl", '"tdas[formats]"')
    with path.open("rb") as source:
        book = openpyxl.load_workbook(source, read_only=True, data_only=True)
        return _read_sheet(path, {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in book}, picked)


def read_xls(path: Path, picked: Sequence[str]) -> Columns:
    """Excel 97 to 2003."""
    xlrd = optional("xlrd", '"tdas[formats]"')
    require_file_size(path, growth=8)  # each cell becomes a Python object
    book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> object:
        """Dates and errors are stored as numbers, which must not pass for readings."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "#N/A"
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return cell.value

    def rows(sheet: Any) -> Iterator[list[object]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    return _read_sheet(path, {sheet.name: partial(rows, sheet) for sheet in book.sheets()}, picked)


def _read_sheet(path: Path, sheets: Mapping[str, Sheet], picked: Sequence[str]) -> Columns:
    filled = [name for name, rows in sheets.items() if any(map(any, itertools.islice(rows(), 3, 60)))]
    filled = [name for name in filled if not name.lower().startswith("metadata")] or filled  # as phone apps add
    if len(picked) > 1 or (len(filled) > 1 and not picked):
        raise InputError(f"{path} has several sheets: {listed(filled)}. Pick one with --variable.")
    name = choose(picked[0], sheets, "sheet") if picked else [*filled, *sheets][0]
    with scratch_file() as table:
        with table.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter="\t").writerows(sheets[name]())
        return read_table(TextTable(table, path), True, lambda _: None)
