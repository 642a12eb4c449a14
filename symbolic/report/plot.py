"""Plots as data. Long series are thinned as they are added, keeping their extremes."""

from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Array
from ..display import Displayable
from ..errors import InputError

Style = Literal["solid", "dashed", "dotted", "steps"]
# An index into the palette, or None for the next colour. "ink" and "grey" suit true values.
Colour = int | Literal["ink", "grey", "alert"] | None
Axis = NDArray[Any]

_BUCKETS = 400
_POINT_GRID = (500, 250)


@dataclass(frozen=True, eq=False)
class Mark:
    """One thing drawn. ``extra`` is a band's upper edge, or the values of a field."""

    kind: Literal["line", "band", "points", "level", "moment", "heatmap", "contours"]
    x: Axis
    y: Array
    label: str
    colour: Colour
    style: Style = "solid"
    extra: Array | None = None
    levels: tuple[float, ...] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Plot(Displayable):
    """One pair of axes. Name each with its unit, as in ``Plot("time (d)", "S (g/L)")``.

    Each method returns a new plot with one more thing drawn. x may hold numpy dates.
    """

    x_label: str
    y_label: str
    _: KW_ONLY
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None
    _marks: tuple[Mark, ...] = ()

    def __repr__(self) -> str:
        return f"<Plot of {self.y_label} against {self.x_label}>"

    def line(
        self,
        x: ArrayLike,
        y: ArrayLike,
        label: str = "",
        *,
        style: Style = "solid",
        colour: Colour = None,
    ) -> "Plot":
        """Add a curve. NaN leaves a gap."""
        across, up = self._series(x, y)
        kept = _extremes(across, up)
        return self._with(Mark("line", across[kept], up[kept], label, colour, style))

    def band(
        self,
        x: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        label: str = "",
        *,
        colour: Colour = None,
    ) -> "Plot":
        """Shade a range, by default in the colour of the curve added before it."""
        (across, low), (_, high) = self._series(x, lower), self._series(x, upper)
        if len(across) > 4 * _BUCKETS:
            edges = _edges(across)
            starts, ends = edges[:-1], edges[1:] - 1
            low = np.fmin.reduceat(low, starts).repeat(2)
            high = np.fmax.reduceat(high, starts).repeat(2)
            across = across[np.column_stack([starts, ends]).ravel()]
        return self._with(Mark("band", across, low, label, colour, extra=high))

    def points(
        self, x: ArrayLike, y: ArrayLike, label: str = "", *, colour: Colour = None
    ) -> "Plot":
        """Add samples. NaN is left out."""
        across, up = self._series(x, y)
        present = np.isfinite(up)
        across, up = across[present], up[present]
        if len(up) > 4 * _BUCKETS:
            columns, rows = map(_cells, (across, up), _POINT_GRID, (self.log_x, self.log_y))
            kept = np.unique(columns * (_POINT_GRID[1] + 1) + rows, return_index=True)[1]
            kept = np.union1d(kept, [up.argmin(), up.argmax()])
            across, up = across[kept], up[kept]
        return self._with(Mark("points", across, up, label, colour))

    def level(self, y: ArrayLike, label: str = "", *, colour: Colour = "grey") -> "Plot":
        """Add a horizontal line at one or several values."""
        levels = np.array(y, dtype=float, ndmin=1)
        return self._with(Mark("level", np.empty(0), levels, label, colour, "dashed"))

    def moment(self, x: ArrayLike, label: str = "", *, colour: Colour = "grey") -> "Plot":
        """Add a vertical line at one or several values."""
        return self._with(Mark("moment", _axis(x), np.empty(0), label, colour, "dotted"))

    def heatmap(self, x: ArrayLike, y: ArrayLike, z: ArrayLike, label: str) -> "Plot":
        """Colour a grid. ``z[i, j]`` belongs to ``y[i]`` and ``x[j]``."""
        return self._with(self._field(Mark("heatmap", _axis(x), _axis(y), label, "ink"), z))

    def contours(
        self,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike,
        label: str = "",
        *,
        levels: ArrayLike | None = None,
        colour: Colour = "ink",
    ) -> "Plot":
        """Add lines of equal ``z``, laid out as for ``heatmap``."""
        chosen = None if levels is None else tuple(np.unique(np.array(levels, dtype=float)))
        mark = Mark("contours", _axis(x), _axis(y), label, colour, levels=chosen)
        return self._with(self._field(mark, z))

    def _with(self, mark: Mark) -> "Plot":
        if mark.colour is None:
            used = [m.colour for m in self._marks if isinstance(m.colour, int)]
            follows = mark.kind == "band" and self._marks and self._marks[-1].kind == "line"
            colour = self._marks[-1].colour if follows else max(used, default=-1) + 1
            mark = replace(mark, colour=colour)
        return replace(self, _marks=(*self._marks, mark))

    def _series(self, x: ArrayLike, y: ArrayLike) -> tuple[Axis, Array]:
        across, up = _axis(x), np.array(y, dtype=float)
        if up.ndim == 0:
            up = np.full(across.shape, up)
        if across.ndim != 1 or up.shape != across.shape:
            raise InputError(
                f"The plot of {self.y_label} needs one y for each x, but their shapes are "
                f"{up.shape} and {across.shape}."
            )
        # Larger values overflow in the drawing's own arithmetic.
        return across, np.where(np.abs(up) < 1e300, up, np.nan)

    def _field(self, mark: Mark, z: ArrayLike) -> Mark:
        values = np.array(z, dtype=float)
        if values.shape != (*mark.y.shape, *mark.x.shape):
            raise InputError(
                f"The plot of {self.y_label} needs z with a row for each y and a column for each "
                f"x, but x, y and z have the shapes {mark.x.shape}, {mark.y.shape} and "
                f"{values.shape}."
            )
        return replace(mark, extra=values)


def _axis(values: ArrayLike) -> Axis:
    array = np.array(values, ndmin=1)
    return array if array.dtype.kind == "M" else array.astype(float)


def _edges(x: Axis) -> NDArray[np.intp]:
    """Return bucket edges, so that no bucket spans many rows or much of the axis."""
    position = x.astype(float)
    edges = np.linspace(0, len(x), _BUCKETS + 1).astype(np.intp)
    if np.all(np.diff(position) >= 0):
        even = np.searchsorted(position, np.linspace(position[0], position[-1], _BUCKETS + 1))
        edges = np.union1d(edges[::4], even)
    return edges


def _extremes(x: Axis, y: Array) -> NDArray[np.intp]:
    """Return the rows to draw: the ends, and the least and the greatest of each bucket."""
    if len(y) <= 4 * _BUCKETS:
        return np.arange(len(y))
    position, edges, gaps = x.astype(float), _edges(x), np.isnan(y)
    series = [np.where(gaps, np.inf, y), np.where(gaps, np.inf, -y)]
    if np.any(np.diff(position) < 0):
        series += [position, -position]
    kept = [a + values[a:b].argmin() for a, b in pairwise(edges) for values in series]
    return np.union1d(kept, [0, len(y) - 1])


def _cells(values: Axis, count: int, logarithmic: bool) -> NDArray[np.intp]:
    position = values.astype(float)
    if logarithmic:
        position = np.log(np.maximum(position, 1e-300))
    return ((position - position.min()) / (np.ptp(position) or 1) * count).astype(np.intp)
