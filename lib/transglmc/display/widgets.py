"""Controls above a figure that is redrawn when they move."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from html import escape
from io import BytesIO
from typing import Any

import ipywidgets as widgets
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

__all__ = ["explore", "slider"]

REMEMBERED = 200  # figures


def error_html(error: Exception) -> str:
    """Return an error as a widget's status line."""
    return f'<b style="color:#B00020">Error: {escape(str(error))}</b>'


def slider(label: str, values: Any, value: Any) -> widgets.SelectionSlider:
    """Return a slider over ``values`` that starts at ``value`` and reports only when released."""
    options = [(f"{v:,}" if isinstance(v, int) else f"{v:,g}", v) for v in sorted({*values, value})]
    return widgets.SelectionSlider(
        description=label,
        options=options,
        value=value,
        continuous_update=False,
        style={"description_width": "initial"},
    )


def explore(draw: Callable[..., Figure | Iterable[Figure]], **controls: Any) -> widgets.VBox:
    """Show ``draw(**values)``, and draw it again whenever a control changes.

    Settings already seen are remembered, and an error is shown in place of the status line.

    Parameters
    ----------
    draw : callable
        Returns a figure, or yields quick previews and then the figure.
    **controls : widgets
        By the name of the argument that each sets. A button's value is its number of clicks.
    """
    status, image = widgets.HTML(layout={"min_height": "2em"}), widgets.Image(format="png")
    image.layout = widgets.Layout(max_width="100%", align_self="flex-start")
    clicks = {name: 0 for name, widget in controls.items() if isinstance(widget, widgets.Button)}

    @lru_cache(REMEMBERED)
    def render(**values: Any) -> bytes:
        drawn = draw(**values)
        for figure in [drawn] if isinstance(drawn, Figure) else drawn:
            plt.close(figure)
            figure.savefig(png := BytesIO(), format="png")
            image.value = png.getvalue()
        return png.getvalue()

    def update(source: Any = None) -> None:
        for name in clicks:
            clicks[name] += source is controls[name]
        status.value = "<i>Working…</i>"
        values = {name: widget.value for name, widget in controls.items() if name not in clicks}
        try:
            image.value = render(**values, **clicks)
        except Exception as error:
            status.value = error_html(error)
            if source is None:  # the first drawing, which a batch run must fail on
                raise
        else:
            status.value = ""

    for name, widget in controls.items():
        if name in clicks:
            widget.on_click(update)
        else:
            widget.observe(update, "value")
    update()
    panel = widgets.HBox(list(controls.values()), layout={"flex_flow": "row wrap"})
    return _Explorer([panel, status, image])


class _Explorer(widgets.VBox):
    def __repr__(self) -> str:  # all that GitHub and nbviewer can show of a widget
        return "Run this notebook in JupyterLab to use the controls."
