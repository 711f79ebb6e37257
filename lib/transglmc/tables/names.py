"""Matching names as people type them: whatever their case and spacing."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any


def tidy(name: object) -> str:
    """Trim a name, with single plain spaces inside it."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def fold(name: object) -> str:
    """Give the form in which two spellings of a name are equal."""
    return tidy(name).casefold()


def _words(name: object) -> str:
    return fold(str(name).replace("_", " "))


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Sort whole numbers by their size, and put other labels after them."""
    return sorted(labels, key=lambda s: (0, int(s), s) if s.isdecimal() else (1, 0, s))


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message."""
    quoted = [repr(str(name)[:60]) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def find_columns(columns: Iterable[Any], wanted: str | Iterable[Any]) -> list[Any]:
    """Give the table's own spelling of each wanted name. An exact match comes first."""
    spellings: dict[str, list[Any]] = {}
    for column in columns:
        spellings.setdefault(_words(column), []).append(column)
    found = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        alike = spellings.get(_words(name), [])
        matches = [column for column in alike if column == name] or alike
        if len(matches) > 1:
            raise ValueError(f"Several columns are named {listing(matches)}. Rename all but one.")
        if not matches:
            close = difflib.get_close_matches(_words(name), spellings, n=1)
            hint = f" Did you mean {spellings[close[0]][0]!r}?" if close else ""
            present = listing((same[0] for same in spellings.values()), 30)
            raise ValueError(f"There is no column {name!r}.{hint} The columns are {present}.")
        found.append(matches[0])
    return found


def look_alikes(labels: Iterable[str]) -> list[list[str]]:
    """Group the labels that differ only in case, spacing, accents, punctuation or leading zeros."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        plain = re.sub("[\u0300-\u036f'’]", "", unicodedata.normalize("NFKD", fold(label)))
        words = re.findall(r"\d+|[^\W\d_]+|[+<>]", plain)
        key = "".join(f" {word.lstrip('0')} " if word.isdigit() else word for word in words)
        groups.setdefault(key or label, []).append(label)
    return [group for group in groups.values() if len(group) > 1]
