import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.rendering import HOSTILE_NAMES, check_html, check_latex
from symobs import InputError, Plot
from symobs.report.document import Chart, Document

EMPTY = Plot("time (d)", "S (g/L)")


@given(st.integers(0, 10**6), st.integers(2000, 50_000))
def test_thinning_keeps_the_extremes_and_the_ends(seed, count):
    generator = np.random.default_rng(seed)
    x, y = np.cumsum(generator.exponential(size=count)), generator.standard_cauchy(count)
    line, band, points = EMPTY.line(x, y).band(x, y - 1, y + 1).points(x, y)._marks
    assert len(line.x) < 1100 and (line.x[0], line.x[-1]) == (x[0], x[-1])
    assert (line.y.min(), line.y.max()) == (points.y.min(), points.y.max()) == (y.min(), y.max())
    assert (band.y.min(), band.extra.max()) == (y.min() - 1, y.max() + 1)


def test_thinning_keeps_a_gap_and_a_sparse_stretch():
    x = np.concatenate([np.linspace(0, 1, 100_000), np.arange(2, 50)])
    y = np.where((x > 0.2) & (x < 0.8), np.nan, np.sin(x))
    (line,) = EMPTY.line(x, y)._marks
    assert np.isnan(line.y).any() and set(range(2, 50)) <= set(line.x)


def test_a_plot_is_immutable():
    values = np.ones(3)
    drawn = EMPTY.line([0, 1, 2], values)
    values[:] = 7
    assert EMPTY._marks == () and list(drawn._marks[0].y) == [1, 1, 1]


def test_shapes_that_do_not_match_are_refused():
    with pytest.raises(InputError, match="one y for each x"):
        EMPTY.line([0, 1], [1, 2, 3])
    with pytest.raises(InputError, match="a row for each y"):
        EMPTY.heatmap([0, 1], [0, 1, 2], np.zeros((2, 3)), "z")


def test_every_kind_of_plot_is_drawn_in_both_formats(tmp_path):
    x, name = np.linspace(1, 2, 30), " ".join(HOSTILE_NAMES)
    days = np.datetime64("2024-03-01") + np.arange(30)
    plots = [
        EMPTY.line(x, x, name).band(x, x - 1, x + 1, "band").points(x, x).level(1).moment(1.5),
        Plot(HOSTILE_NAMES[0], HOSTILE_NAMES[5], title=name, log_x=True, log_y=True).line(
            x, np.exp(-9 * x)
        ),
        EMPTY.heatmap(x, x, np.outer(x, x), "z (g)").contours(x, x, np.outer(x, x), "z", levels=2),
        Plot("date", "flow (L/d)").line(days, x, style="steps").moment(days[3]),
        Plot("x", "y", log_y=True).line(x, np.nan).points([], []).level([]).moment([]),
        EMPTY.line([0], [1e305]).line(x, 0),
        EMPTY,
    ]
    page = Document("Plots", [Chart(plots, name)]).write(tmp_path, latex=True)
    assert (tmp_path / "figures" / "report-4.pdf").read_bytes().startswith(b"%PDF")
    check_latex(tmp_path / "report.tex")
    view = check_html(page)
    assert view["figures"] == len(plots)
    assert all(text in view["text"] for text in ("S (g/L)", "2024-03-01", *HOSTILE_NAMES))
