"""One reader for the tables that people, spreadsheets and statistics packages save."""

import datetime
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from transglmc._checks import check_choice
from transglmc.tables import cells, formats
from transglmc.tables.delimited import is_unicode, read_delimited
from transglmc.tables.header import HEAD_ROWS, find_header
from transglmc.tables.limits import check_width
from transglmc.tables.names import find_columns, tidy, words
from transglmc.tables.packages import read_package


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
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file, compressed or not.

    The encoding, separator, decimal mark and header row are detected. Where the file can be
    read in two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str or path
        A local file.
    text : list of str, or True
        Columns to keep as written, such as site labels and diagnosis codes: only the padding
        goes, and only a blank is missing. Case and spacing of the names do not matter. True
        keeps every column so, apart from the typed numbers and dates of Parquet and the packages.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        Needed for anything but UTF-8, UTF-16 and Windows-1252.
    separator : str, optional
        Needed for anything but a comma, semicolon, tab or bar.
    header_row : int, optional
        The line that names the columns, counted from 1.
    sheet : str, optional
        Needed if a workbook has data on several sheets, unless only one has the ``text`` columns.

    Returns
    -------
    pandas.DataFrame
        Numbers, text and labelled values as categories, without empty rows. Written dates stay
        text: see `parse_dates`. The options given, and a decimal comma if found, are in
        ``attrs["read_options"]`` for `TableEncoder`.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large, or a numeric column holds a word.
    """
    layout = {"encoding": encoding, "separator": separator, "header_row": header_row}
    named = [] if isinstance(text, bool) else [text] if isinstance(text, str) else list(text or ())
    file = parse_file(path, {"decimal": decimal, "sheet": sheet, **layout}, named)
    return file.typed(text is True or named)


@dataclass(frozen=True)
class ParsedFile:
    """A file's named columns, before it is settled which of them hold numbers."""

    table: pd.DataFrame
    options: dict[str, Any]
    usual: str | None  # the decimal mark to expect in this kind of file
    stored: dict[str, pd.Series]  # by column, the numbers that the file holds behind some cells

    def typed(self, text: bool | Iterable[str], numbers: Collection[str] = ()) -> pd.DataFrame:
        """Turn the columns not in ``text`` into numbers where they hold numbers, and mark gaps.

        Categories stay so, unless they are among ``numbers``. Columns that share a name stay text.
        """
        names = self.table.columns
        named = set(find_columns(names, () if isinstance(text, bool) else text, repeats=True))
        kept = set(names) if text is True else named | set(names[names.duplicated()])
        columns, open_ = {}, {}
        for at, (name, column) in enumerate(self.table.items()):
            levels = isinstance(column.dtype, pd.CategoricalDtype) and name not in numbers
            written = column.dtype.kind == "O" and (name in kept or not levels)
            columns[at] = cells.as_text(column) if written or name in named else column
            if written and name not in kept:
                # A stored number says nothing about the decimal mark of the written ones.
                stored = self.stored.get(name, column[:0])
                open_[at] = columns[at].mask(column.index.isin(stored.index), "0")
        found, shown = cells.find_numbers(open_, self.options.get("decimal"), self.usual)
        for at in open_:
            columns[at] = found[at] if at in found else cells.without_markers(columns[at])
            if at in found and len(stored := self.stored.get(names[at], ())):
                columns[at] = pd.concat([found[at].drop(stored.index), stored]).sort_index()
        table = pd.DataFrame(columns).set_axis(names, axis=1).reset_index(drop=True)
        if options := self.options | ({"decimal": ","} if shown == {","} else {}):
            table.attrs["read_options"] = options
        return table

    def typed_only(self, numbers: Iterable[str], decimal: str | None) -> pd.DataFrame:
        """Keep all but ``numbers`` as text. If they refute the options' mark, use ``decimal``."""
        numbers = find_columns(self.table.columns, numbers)
        try:
            return self.typed(text := self.table.columns.difference(numbers), numbers)
        except ValueError:
            return replace(self, options={"decimal": decimal}).typed(text, numbers)


def parse_file(
    path: str | PathLike[str], options: Mapping[str, Any], wanted: Collection[str] = ()
) -> ParsedFile:
    """Do the first half of `read_table`. The ``wanted`` columns may pick a workbook's sheet."""
    if unknown := set(options) - {"decimal", "encoding", "separator", "header_row", "sheet"}:
        raise ValueError(f"read_options cannot have {sorted(unknown)}: see read_table.")
    options = {name: value for name, value in options.items() if value is not None}
    encoding, separator, header = map(options.get, ("encoding", "separator", "header_row"))
    check_choice("decimal", options.get("decimal", "."), (".", ","))
    if separator is not None and len(separator.encode()) != 1:
        raise ValueError(f"separator must be one ASCII character, not {separator!r}.")
    raw, stored = formats.read_bytes(Path(path).expanduser()), dict[str, pd.Series]()
    if raw.startswith(formats.WORKBOOK_MARKS):
        sheet = options.get("sheet")
        table, stored = _pick_sheet(formats.read_sheets(raw, sheet), sheet, header, wanted)
    elif raw.startswith(b"PAR1\x15"):
        table = formats.read_parquet(raw)
    elif (found := read_package(raw, encoding)) is not None:
        table, stored = found
    else:
        grid, separator = read_delimited(raw, encoding, separator, header)
        table = _below_header(grid)
    table = _named(table, [tidy(name) for name in table.columns])
    return ParsedFile(table, options, None if separator == ";" else ".", stored)


def parse_like(
    path: str | PathLike[str], wanted: Collection[str], earlier: dict[str, Any], **given: Any
) -> ParsedFile:
    """Parse a file that has the ``wanted`` columns.

    The options of an ``earlier`` file hold unless they are ``given`` anew, or this file refutes
    them: by being Unicode, or by lacking the columns when so read.
    """
    if "encoding" in earlier and is_unicode(formats.read_bytes(Path(path).expanduser())):
        earlier = earlier | {"encoding": None}
    try:
        file = parse_file(path, earlier | given, wanted)
        find_columns(file.table.columns, wanted)
    except ValueError:
        kept = {name: earlier.get(name) for name in ("decimal", "encoding")}
        file = parse_file(path, kept | given, wanted)
    return file


def _pick_sheet(
    grids: dict[str, pd.DataFrame], sheet: str | None, header: int | None, wanted: Collection[str]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Give the table of the sheet that is named, or alone, or alone has the wanted columns."""

    def from_header(grid: pd.DataFrame) -> pd.DataFrame:
        text = grid.reindex(pd.RangeIndex(1, grid.index[-1] + 1, name="line"))
        text = text.apply(cells.as_text).fillna("")
        head = text.head(HEAD_ROWS + (header or 0)).to_numpy().tolist()
        return text.iloc[find_header(head, header) :]

    fitting = [name for name in grids if sheet in (None, name)]
    if len(fitting) > 1:
        fitting = []
        for name, grid in grids.items():
            with suppress(ValueError):  # a sheet of notes may have no header
                names = from_header(grid.head(HEAD_ROWS + (header or 0))).iloc[0]
                fitting += [name] * (set(map(words, wanted)) <= set(map(words, names)))
    if len(fitting) != 1 or (len(grids) > 1 and not wanted):
        raise ValueError(f"The workbook has data on the sheets {list(grids)}. Pass one as sheet=.")
    text = from_header(grid := grids[fitting[0]])
    table, stored = _below_header(text), {}
    for at, name in text.iloc[0].map(tidy).items():
        typed = grid.loc[table.index, at]
        kinds = typed.map(type)
        fractions = typed[kinds.isin([float])].astype(float)
        stored[name] = fractions[fractions % 1 != 0]
        if (durations := kinds.isin([datetime.timedelta])).any():
            stored[name] = cells.as_floats(pd.to_timedelta(typed[durations]))
    return table, stored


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
    table = grid.iloc[1:].set_axis([names[0] or "row", *names[1:]], axis=1)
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
    label = last.iloc[at := (last != "").argmax()]
    if not re.fullmatch("(grand )?totals?:?|sum:?", label, re.IGNORECASE):
        return
    if not (table.iloc[:-1, at].str.strip() == label).any():
        raise ValueError(
            f"Line {table.index[-1]} starts with {label!r}, like a row of totals. Delete "
            "it; or, if it is data, move it above the last row."
        )


def _named(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    check_width(len(names))
    if pd.Index(names).duplicated(keep=False).all():  # no column could be asked for
        find_columns(names, names)
    return table.set_axis(names, axis=1)
