"""The style that all charts share. Names from the user's problem never go into a chart: their legends are HTML."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

P = ParamSpec("P")

INK, MUTED, FAINT = "#1c2733", "#64717f", "#c9d1d9"
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = BLUE, ORANGE, GREEN, *_ = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"

_STYLE: dict[str, Any] = {
    "font.size": 9.5,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "svg.fonttype": "none",
    "svg.hashsalt": "basecamp",  # A fixed salt makes the same run give the same bytes.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": MUTED,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#eef1f4",
    "legend.frameon": False,
    "text.color": INK,
    **{f"{axis}tick.color": FAINT for axis in "xy"},
    **{f"{axis}tick.labelcolor": MUTED for axis in "xy"},
}


def chart(x_inches: float, y_inches: float) -> Callable[[Callable[Concatenate[Axes, P], None]], Callable[P, str]]:
    """Turn a function that draws on axes into one that returns an SVG's data URI."""

    def decorate(draw: Callable[Concatenate[Axes, P], None]) -> Callable[P, str]:
        @wraps(draw)
        def uri(*args: P.args, **kwargs: P.kwargs) -> str:
            with style.context(["default", _STYLE]):  # Ignore the user's own Matplotlib settings.
                figure, svg = Figure((x_inches, y_inches), layout="constrained"), io.BytesIO()
                draw(figure.add_subplot(), *args, **kwargs)
                figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
            return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()

        return uri

    return decorate


def label_ticks(axis: Axis, unit: Callable[[float], str]) -> None:
    """Format an axis's ticks with `unit`. Call this after drawing the data and setting the scale."""
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 5, 7)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_minor_formatter(NullFormatter())
    axis.set_major_formatter(FuncFormatter(lambda value, _: unit(value)))
