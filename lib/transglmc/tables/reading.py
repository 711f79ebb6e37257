"""One reader for the tables that people, spreadsheets and statistics packages save."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from transglmc._checks import check_choice, listing
from transglmc.tables import cells, formats
from transglmc.tables.delimited import is_unicode, read_delimited
from transglmc.tables.limits import check_width
from transglmc.tables.names import find_columns, tidy


def read_table(
    path: str | PathLike[str],
    *,
    text: bool | str | Iterable[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata or SAS file, gzipped or not.

    The encoding, separator, decimal mark and header row are detected. Where the file can be
    read in two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str or path
        A local file.
    text : list of str, or True
        Columns to keep as written, such as site labels and diagnosis codes: only the padding
        goes, and only a blank is missing. Case and spacing of the names do not matter. True
        keeps every column so, apart from the typed numbers and dates of Parquet, Stata and SAS.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        Needed for anything but UTF-8, UTF-16 and Windows-1252.
    separator : str, optional
        Needed for anything but a comma, semicolon, tab or bar.
    header_row : int, optional
        The line that names the columns, counted from 1.
    sheet : str, optional
        Needed if a workbook has data on several sheets.

    Returns
    -------
    pandas.DataFrame
        Numbers and text, without empty rows. Dates stay text: see `parse_dates`. The options
        given, and a decimal comma if found, are in ``attrs["read_options"]`` for `TableEncoder`.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large, or a numeric column holds a word.
    """
    layout = {"encoding": encoding, "separator": separator, "header_row": header_row}
    return parse_file(path, {"decimal": decimal, "sheet": sheet, **layout}).typed(text)


@dataclass(frozen=True)
class ParsedFile:
    """A file's named columns, before it is settled which of them hold numbers."""

    table: pd.DataFrame
    options: dict[str, Any]
    usual: str | None  # the decimal mark to expect in this kind of file
    excel: bool

    def typed(self, text: bool | str | Iterable[str]) -> pd.DataFrame:
        """Turn the columns not in ``text`` into numbers where they hold numbers, and mark gaps."""
        named = find_columns(self.table.columns, () if isinstance(text, bool) else text)
        columns = {
            name: cells.as_text(column) if column.dtype.kind == "O" or name in named else column
            for name, column in self.table.items()
        }
        kept, decimal = set(columns if text is True else named), self.options.get("decimal")
        open_ = {n: c for n, c in columns.items() if c.dtype.kind == "O" and n not in kept}
        points = (decimal or self.usual) == "." and not any(map(cells.has_comma, open_.values()))
        numeric = {}
        for name, column in open_.items():
            if points and (numbers := cells.plain_numbers(column)) is not None:
                columns[name] = numbers
            elif not cells.holds_numbers(column := cells.without_markers(column)):
                columns[name] = column
            elif self.excel and column.str.contains(".", regex=False).any():
                columns[name] = cells.to_numbers(column)  # a sheet's own numbers have a point
            else:
                numeric[name] = column
        numeric, shown = cells.convert_numbers(numeric, decimal, self.usual)
        table = pd.DataFrame(columns | numeric).reset_index(drop=True)
        if options := self.options | ({"decimal": ","} if shown == {","} else {}):
            table.attrs["read_options"] = options
        return table


def parse_file(path: str | PathLike[str], options: Mapping[str, Any]) -> ParsedFile:
    """Do the first half of `read_table`, with its ``options`` other than ``text``."""
    if unknown := set(options) - {"decimal", "encoding", "separator", "header_row", "sheet"}:
        raise ValueError(f"read_options cannot have {sorted(unknown)}: see read_table.")
    options = {name: value for name, value in options.items() if value is not None}
    encoding, separator, header = map(options.get, ("encoding", "separator", "header_row"))
    check_choice("decimal", options.get("decimal", "."), (".", ","))
    if separator is not None and len(separator.encode()) != 1:
        raise ValueError(f"separator must be one ASCII character, not {separator!r}.")
    raw = formats.read_bytes(path := Path(path).expanduser())
    if excel := raw.startswith(formats.EXCEL_MARKS):
        table = _below_header(formats.read_excel(raw, options.get("sheet"), header))
    elif (typed := formats.read_typed(raw, path.name, encoding)) is not None:
        table = _named(typed, [tidy(name) for name in typed.columns])
    else:
        grid, separator = read_delimited(raw, encoding, separator, header)
        table = _below_header(grid)
    return ParsedFile(table, options, None if separator == ";" else ".", excel)


def read_like(
    path: str | PathLike[str], wanted: dict[str, bool], earlier: dict[str, Any], **given: Any
) -> pd.DataFrame:
    """Read a file that has the ``wanted`` columns, of which those marked true hold numbers.

    The options of an ``earlier`` file hold unless they are ``given`` anew, or this file refutes
    them: by being Unicode, by lacking the columns when so read, or by the other decimal mark.
    """
    if "encoding" in earlier and is_unicode(formats.read_bytes(Path(path).expanduser())):
        earlier = earlier | {"encoding": None}
    try:
        file = parse_file(path, earlier | given)
        find_columns(file.table.columns, wanted)
    except ValueError:
        file = parse_file(path, {n: earlier.get(n) for n in ("decimal", "encoding")} | given)
    numbers = find_columns(file.table.columns, filter(wanted.get, wanted))
    try:
        return file.typed(text := file.table.columns.difference(numbers))
    except ValueError:
        return replace(file, options=given).typed(text)


def _below_header(grid: pd.DataFrame) -> pd.DataFrame:
    """Take the first row as the names, and drop empty rows and empty unnamed columns."""
    filled = grid.apply(lambda column: column.str.strip() != "")
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    names = [tidy(name) for name in grid.iloc[0]]
    if "" in names[1:]:
        raise ValueError(
            f"Line {grid.index[0]} gives no name to column {names.index('', 1) + 1}. Name it, or "
            "pass header_row= with the number of the line that has the names."
        )
    table = _named(grid.iloc[1:], [names[0] or "row", *names[1:]])
    repeat = table.iloc[:, 0] == grid.iloc[0, 0]  # as left by joining files end to end
    if len(names) > 1 and repeat.any():
        same = (table[repeat] == grid.iloc[0].to_numpy()).all(axis=1)
        table = table.drop(index=same.index[same])
    if len(table) > 2:
        _refuse_totals(table)
    return table


def _refuse_totals(table: pd.DataFrame) -> None:
    """Raise if the last row is a spreadsheet's row of totals, which would pass for a patient."""
    last = table.iloc[-1].str.strip()
    label = last[last != ""].head(1)
    if not label.str.fullmatch("(grand )?totals?:?|sum:?", case=False).all():
        return
    if not (table[label.index[0]].iloc[:-1].str.strip() == label.iloc[0]).any():
        raise ValueError(
            f"Line {table.index[-1]} starts with {label.iloc[0]!r}, like a row of totals. Delete "
            "it; or, if it is data, move it above the last row."
        )


def _named(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    check_width(len(names))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Several columns are named {listing(repeated)}. Rename all but one.")
    return table.set_axis(names, axis=1)
