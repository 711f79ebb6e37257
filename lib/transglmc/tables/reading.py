"""One reader for the tables that people, spreadsheets and statistics packages save."""

from collections import Counter
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from transglmc.tables import cells, formats
from transglmc.tables.delimited import read_delimited
from transglmc.tables.limits import check_width
from transglmc.tables.names import find_columns, listing, tidy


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
        Numbers and text, without empty rows. Dates stay text: see `parse_dates`.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large, or a numeric column holds a word.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if separator is not None and len(separator.encode()) != 1:
        raise ValueError(f"separator must be one ASCII character, not {separator!r}.")
    path = Path(path).expanduser()
    raw = formats.read_bytes(path)
    if excel := raw.startswith(formats.EXCEL_MARKS):
        table = _below_header(formats.read_excel(raw, sheet=sheet, header_row=header_row))
    elif (typed := formats.read_typed(raw, path.name, encoding)) is not None:
        table = _named(typed, [tidy(name) for name in typed.columns])
    else:
        grid, separator = read_delimited(
            raw, encoding=encoding, separator=separator, header_row=header_row
        )
        table = _below_header(grid)
    del raw

    named = find_columns(table.columns, () if isinstance(text, bool) else text)
    kept = set(table.columns if text is True else named)
    columns = {
        name: cells.as_text(column) if column.dtype.kind == "O" or name in named else column
        for name, column in table.items()
    }
    unsettled = {n: c for n, c in columns.items() if c.dtype.kind == "O" and n not in kept}
    columns |= _infer(unsettled, decimal, usual=None if separator == ";" else ".", excel=excel)
    return pd.DataFrame(columns).reset_index(drop=True)


def read_numbers(path: str | PathLike[str], names: Iterable[str]) -> pd.DataFrame:
    """Read a file in which only the columns `names` may hold numbers; the rest stay text."""
    columns = read_table(path, text=True).columns
    return read_table(path, text=columns.difference(find_columns(columns, names)))


def _infer(
    columns: dict[str, pd.Series], decimal: str | None, *, usual: str | None, excel: bool
) -> dict[str, pd.Series]:
    """Turn text columns into numbers where they hold numbers, and mark the gaps in all."""
    points_only = (decimal or usual) == "." and not any(map(cells.has_comma, columns.values()))
    done, numeric = {}, {}
    for name, column in columns.items():
        if points_only and (numbers := cells.plain_numbers(column)) is not None:
            done[name] = numbers
        elif not cells.holds_numbers(column := cells.without_markers(column)):
            done[name] = column
        elif excel and column.str.contains(".", regex=False).any():
            done[name] = cells.to_numbers(column)  # a sheet's own numbers always have a point
        else:
            numeric[name] = column
    return done | cells.convert_numbers(numeric, decimal, usual)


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
