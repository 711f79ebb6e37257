"""Pieces of HTML in which users' text stays text, and small counts are masked."""

import re
from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd

from transglmc.studies.masking import mask_small_counts

FOLD_ABOVE = 30  # rows of a table
SMALLEST_SHOWN = 11
_SMALL_COUNT = re.compile(
    r"(?<= )(10|[1-9])(?= of [\d,]+ rows| (rows|gaps|events)\b)"
    r"|((?<=events \()|(?<=rows \())(10|[1-9])(?=\))"
)


class Html(str):
    """Markup with the user's text escaped. A notebook shows it, and reads no formula in it."""

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self}</div>'

    def __repr__(self) -> str:
        return "<part of the report>"


def sentence(text: str) -> str:
    """Escape a sentence, and mask its small counts of rows, gaps and events."""
    return escape(_SMALL_COUNT.sub(f"<{SMALLEST_SHOWN}", text))


def paragraph(text: str) -> str:
    """Write a paragraph."""
    return f"<p>{sentence(text)}</p>\n"


def cautions(texts: Iterable[str]) -> str:
    """Write each text in a box."""
    short = (text if len(text) < 700 else text[:700] + "…" for text in texts)
    return "".join(f'<p class="caution"><b>Caution.</b> {sentence(text)}</p>\n' for text in short)


def number(value: float) -> str:
    """Write three significant digits."""
    if not np.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value + 0:#.3g}" if value else "0"


def interval(limits: Iterable[float]) -> str:
    """Write an estimate and its limits."""
    estimate, lower, upper = map(number, limits)
    return estimate if estimate == "–" else f"{estimate} ({lower} to {upper})"


def counts(values: pd.Series, out_of: pd.Series | None = None) -> pd.Series:
    """Mask the counts that are small, or that fall short of ``out_of`` by a small count.

    The total would give a single masked count away, so the next smallest is then blurred too.
    """
    shown = mask_small_counts(values.to_frame("n"), "n", SMALLEST_SHOWN)["n"].astype(object)
    if out_of is not None:
        nearly_all = (out_of - values).between(1, SMALLEST_SHOWN - 1) & (shown == values)
        shown = shown.mask(nearly_all & (values > 0), f"all but <{SMALLEST_SHOWN}")
    others = values[(shown == values) & (values > 0)]
    if (shown != values).sum() == 1 and len(others):
        low = others.min() - (others.min() - 1) % 10
        shown[others.idxmin()] = f"{low}–{low + 9}"
    return shown


def table(cells: pd.DataFrame, what: str | None = None, *, prose: bool = False) -> str:
    """Write a table. A long one is folded away, if told ``what`` its rows are.

    With ``prose``, the lines of the last column may wrap.
    """
    text = cells.map(lambda v: number(v) if isinstance(v, float) else str(v))
    with pd.option_context("display.max_colwidth", None):
        text = text.rename_axis(index=None, columns=cells.index.name)
        html = text.to_html(border=0, classes="prose" if prose else None)
    if what is None or len(cells) <= FOLD_ABOVE:
        return html
    return f"<details><summary>Show the {len(cells):,} {what}</summary>{html}</details>\n"
