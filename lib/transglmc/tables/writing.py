"""CSV files that a spreadsheet opens as data, never as formulas."""

import csv
from os import PathLike
from pathlib import Path

import pandas as pd


def write_csv(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table for a spreadsheet, so that text such as ``=1+1`` stays text.

    Text that starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe in front; numbers do
    not. The file is UTF-8 with the byte-order mark that Excel needs.

    Parameters
    ----------
    table : pandas.DataFrame
        Its index is written too, unless that is unnamed integers.
    path : str or path
        The file to write or replace.
    """
    if any(table.index.names) or table.index.dtype.kind not in "iu":
        table = table.reset_index(allow_duplicates=True)
    safe = table.astype(object).map(_defuse).rename(columns=_defuse)
    content = safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    Path(path).expanduser().write_bytes(content.encode("utf-8-sig"))


def _defuse(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@＝＋－＠")):
        return f"'{cell}"
    return cell
