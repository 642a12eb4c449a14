"""Drawing plots with matplotlib: SVG for a page, PDF for LaTeX."""

import io
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from .plot import Mark, Plot
from .text import number_text

# Told apart with the common kinds of colour blindness too.
_PALETTE = ("#1f6fb2", "#d9822b", "#1a936f", "#b0559b", "#56a8d8", "#8c6d31", "#6a5acd", "#9aa000")
_NAMED = {"ink": "#22272e", "grey": "#8b949e", "alert": "#c9302c"}
_MUTED = "#57606a"
_DASHES = {"solid": "-", "steps": "-", "dashed": "--", "dotted": ":"}
_MANY_POINTS = 1000
_STYLE: Any = {
    "font.size": 9,
    "font.family": "DejaVu Sans",
    "text.usetex": False,
    "text.parse_math": False,
    "text.hinting": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#afb8c1",
    "axes.labelcolor": _MUTED,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.015,
    "grid.color": "#e9edf1",
    "grid.linewidth": 0.7,
    "lines.linewidth": 1.3,
    **{f"{axis}tick.labelcolor": _MUTED for axis in "xy"},
    "xtick.bottom": False,
    "ytick.left": False,
    "xtick.major.pad": 1,
    "ytick.major.pad": 0,
    "savefig.bbox": None,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "svg.fonttype": "none",
    "svg.image_inline": True,
    "svg.hashsalt": "symobs",
    "pdf.fonttype": 42,
}


def colour_of(mark: Mark) -> str:
    if isinstance(mark.colour, str):
        return _NAMED.get(mark.colour, _NAMED["ink"])
    return _PALETTE[(mark.colour or 0) % len(_PALETTE)]


def svg(plot: Plot, *, wide: bool) -> str:
    """Return a plot as an element of a page, which sets its title and legend."""
    width, height = (6.0, 3.0) if wide else (4.4, 2.7)
    stream = io.StringIO()
    with _styled():
        figure = Figure(figsize=(width, height))
        # Fixed margins, because measuring the labels would take as long as drawing.
        left, bottom = 0.85 / width, 0.48 / height
        right = 0.6 if any(mark.kind == "heatmap" for mark in plot._marks) else 0.2
        axes = figure.add_axes((left, bottom, 1 - left - right / width, 0.96 - bottom))
        _draw(plot, axes)
        axes.xaxis.set_label_coords(0.5, -0.26 / (height * (0.96 - bottom)))
        axes.yaxis.set_label_coords(-0.53 / (width * (1 - left) - right), 0.5)
        axes.set_title("", y=1)
        figure.savefig(stream, format="svg", dpi=200, transparent=True)
    return _embedded(stream.getvalue(), width, height)


def pdf(plots: Sequence[Plot], columns: int) -> bytes:
    """Return one row of plots, as wide as a page's text."""
    stream = io.BytesIO()
    with _styled(), mpl.rc_context({"font.size": 7.5, "lines.linewidth": 1.0}):
        figure = Figure(figsize=(6.3, 2.2), layout="constrained")
        for index, plot in enumerate(plots):
            axes = figure.add_subplot(1, columns, index + 1)
            keys = _draw(plot, axes)
            axes.set_title(textwrap.fill(plot.title, 100 // columns), loc="left", fontsize=8)
            if keys:
                labels = [textwrap.fill(label, 40) for label in keys]
                axes.legend(keys.values(), labels, fontsize=6.5, framealpha=0.8, edgecolor="none")
        figure.savefig(stream, format="pdf", dpi=200, metadata={"CreationDate": None})
    return stream.getvalue()


@contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        # A missing glyph, or a series with nothing to show, is no reason to alarm the user.
        warnings.simplefilter("ignore", UserWarning)
        yield


def _draw(plot: Plot, axes: Axes) -> dict[str, Any]:
    """Draw the marks, and return an artist for each label."""
    if plot.log_x:
        axes.set_xscale("log")
    if plot.log_y and any((mark.y > 0).any() for mark in plot._marks):
        axes.set_yscale("log")
    artists = [(mark.label, _draw_mark(mark, axes)) for mark in plot._marks]
    if plot.y_range:
        axes.set_ylim(plot.y_range)
    axes.set_xlabel(textwrap.fill(plot.x_label, 56, max_lines=1, placeholder="…"))
    axes.set_ylabel(textwrap.fill(plot.y_label, 30, max_lines=2, placeholder="…"))
    if firsts := [mark.x[0] for mark in plot._marks if mark.x.dtype.kind == "M" and len(mark.x)]:
        _date_ticks(axes.xaxis)
        axes.set_xlabel(f"{plot.x_label}, from {min(firsts).astype('datetime64[D]')}")
    else:
        _number_ticks(axes.xaxis)
    _number_ticks(axes.yaxis)
    return {label: artist for label, artist in artists if label and artist}


def _draw_mark(mark: Mark, axes: Axes) -> Any:
    colour, dashes = colour_of(mark), _DASHES.get(mark.style, "-")
    x, y, extra = mark.x, mark.y, np.asarray(mark.extra)
    match mark.kind:
        case "line":
            steps = "steps-post" if mark.style == "steps" else "default"
            lone = "o" if np.isfinite(y).sum() == 1 else ""
            width = mpl.rcParams["lines.linewidth"] * (0.75 if len(x) > 500 else 1)
            return axes.plot(x, y, lone, color=colour, ls=dashes, lw=width, ds=steps, ms=3)[0]
        case "band":
            return axes.fill_between(x, y, extra, color=colour, alpha=0.18, linewidth=0)
        case "points":
            size, many = (
                4.5 if len(x) < 60 else 2.6 if len(x) < 2000 else 1.5,
                len(x) > _MANY_POINTS,
            )
            return axes.plot(
                x,
                y,
                "o",
                color=colour,
                ms=size,
                mew=0,
                rasterized=many,
                zorder=1.9 if len(x) > 100 else 3,
            )[0]
        case "level":
            rules = [axes.axhline(value, color=colour, ls=dashes, lw=0.9) for value in y]
            return next(iter(rules), None)
        case "moment":
            rules = [axes.axvline(value, color=colour, ls=dashes, lw=1.1) for value in x]
            return next(iter(rules), None)
        case "heatmap":
            mesh = axes.pcolormesh(x, y, extra, shading="nearest", cmap="viridis", rasterized=True)
            bar = axes.figure.colorbar(mesh, ax=axes, label=mark.label, fraction=0.07, pad=0.03)
            _number_ticks(bar.ax.yaxis)
            return None
        case "contours":
            lines = axes.contour(x, y, extra, levels=mark.levels, colors=colour, linewidths=1)
            axes.clabel(lines, fmt=number_text, fontsize=7)
            return next(iter(lines.legend_elements()[0]), None)


def _number_ticks(axis: Axis) -> None:
    axis.set_minor_locator(ticker.NullLocator())
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high > 30 * low:
        values = ticker.LogLocator(numticks=7).tick_values(low, high)
    elif axis.get_scale() == "log" and high > 4 * low:
        values = ticker.LogLocator(subs=(1, 2, 5)).tick_values(low, high)
    else:
        # Rounding noise on a constant is not worth an axis.
        if high - low < 1e-4 * abs(high) and axis is axis.axes.yaxis:
            low, high = low - 1e-3 * abs(high), high + 1e-3 * abs(high)
            axis.axes.set_ylim(low, high)
        values = ticker.MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(low, high)
        values = [value if abs(value) > 1e-9 * (high - low) else 0.0 for value in values]
    shown = [value for value in values if low <= value <= high]
    axis.set_major_locator(ticker.FixedLocator(shown))
    axis.set_major_formatter(
        ticker.FixedFormatter([number_text(v, 9).removeprefix("1×") for v in shown])
    )


def _date_ticks(axis: Axis) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))


def _embedded(text: str, width: float, height: float) -> str:
    """Drop what belongs to a file of its own, and digits that no screen shows."""
    body = text[text.index("</defs>") + len("</defs>") :]
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r'(?<= d=")[^"]*(?=")', lambda d: re.sub(r"(?<=\.\d\d)\d+|\n", "", d[0]), body)
    body = re.sub(r">\s+<", "><", body).replace("font-family: 'DejaVu Sans';", "")
    return f'<svg viewBox="0 0 {72 * width:g} {72 * height:g}" role="img">{body.strip()}'
