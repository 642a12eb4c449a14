"""An error system at an operating point: eigenvalues, a Monte Carlo study, a stability diagram."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from ..analysis.derivation import Check, Derivation, Step, Table
from ..analysis.error_system.derive import ErrorSystem
from ..arrays import Array
from ..display import Displayable
from ..errors import InputError, SymobsError, listing
from ..model.calculus import ordered, symbol_named
from ..model.model import Name
from ..model.scope import duration, number
from ..simulation.trajectory import checked_seed
from ..studies.error_dynamics import FrozenErrors, eigenvalues
from .document import Block, Chart, Document, Notice, Section
from .plot import Plot
from .text import number_text, with_unit

# A run has diverged if a quantity ends this far from the plant's, relative to its size.
_DIVERGED = 0.5
_PATHS_DRAWN = 40
_GRID = 80


@dataclass(frozen=True, eq=False, repr=False)
class ErrorTrajectories:
    """``diverged`` counts runs for each spread of the first errors, out of ``runs``."""

    runs: int
    until: float
    diverged: Mapping[float, int]
    plots: tuple[Plot, ...]


@dataclass(frozen=True, eq=False, repr=False)
class StabilityDiagram:
    """``growth[i, j]`` is the largest real part of an eigenvalue at ``y[i]`` and ``x[j]``."""

    x: Array
    y: Array
    growth: Array
    plot: Plot


class ErrorStudy(Displayable):
    """A reduced error system with the plant at ``steady_state``.

    ``equilibria`` lists its rest points, the origin first, whose ``eigenvalues`` are repeated here.
    """

    def __init__(self, errors: ErrorSystem, at: Mapping[Name, float]) -> None:
        self._frozen = FrozenErrors(errors, at)
        self.steady_state = self._frozen.steady_state
        self.equilibria = tuple(self._frozen.rest_points())
        self.eigenvalues = self.equilibria[0].eigenvalues

    def __repr__(self) -> str:
        return f"<ErrorStudy: eigenvalues {_listed(self.eigenvalues)}>"

    def __str__(self) -> str:
        return str(self._summary())

    def evaluate(self, expression: sp.Expr) -> float:
        """Return an expression of the plant's names, such as a margin, at the steady state."""
        return float(self._frozen.evaluate(sp.Matrix([expression]), [], np.empty((1, 0))).item())

    def trajectories(
        self,
        spreads: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6),
        *,
        runs: int = 200,
        until: float | None = None,
        seed: int = 0,
    ) -> ErrorTrajectories:
        """Follow random first errors, whose sd is each of ``spreads`` times the plant's values.

        They are clipped to the declared bounds. ``until`` is by default five times the slowest
        time constant. A run that ends 50 % off, or that cannot be integrated, has diverged.
        """
        if not isinstance(runs, int | np.integer) or runs < 1:
            raise InputError(f"runs must be a whole number above zero, not {runs!r}.")
        slowest = np.abs(self.eigenvalues.real).min()
        if until is None and not slowest > 1e-12:
            raise InputError("These errors have no time constant, so give until.")
        until = duration(5 / slowest if until is None else until, "until")
        generator = np.random.default_rng(checked_seed(seed))
        quantities = self._frozen.drawn_quantities()
        diverged, plots = {}, []
        for spread in spreads:
            draws = duration(spread, "A spread") * generator.standard_normal(
                (runs, len(quantities))
            )
            time, paths = self._frozen.relative_paths(draws, until)
            lost = ~(np.abs(paths[:, -1]).max(axis=1) <= _DIVERGED)
            diverged[spread] = int(lost.sum())
            title = f"sd {100 * spread:g} %: {lost.sum()} of {runs} diverge"
            plots.append(self._portrait(title, quantities, time, paths, lost))
        return ErrorTrajectories(runs, until, diverged, tuple(plots))

    def _portrait(
        self, title: str, quantities: list[sp.Symbol], time: Array, paths: Array, lost: np.ndarray
    ) -> Plot:
        labels = [f"relative error of {quantity}" for quantity in quantities[:2]]
        if len(labels) == 1:
            labels.insert(0, with_unit("time", self._frozen.system.time_unit))
            paths = np.dstack([np.broadcast_to(time, paths.shape[:2]), paths])
        plot = Plot(labels[0], labels[1], title=title)
        for path in paths[~lost][:_PATHS_DRAWN]:
            plot = plot.line(path[:, 0], path[:, 1], colour="grey")
        for path in paths[lost][:_PATHS_DRAWN]:
            plot = plot.line(path[:, 0], path[:, 1], colour="ink")
        plot = plot.points(paths[:, 0, 0], paths[:, 0, 1], "first errors", colour=2)
        # A few large marks stand for the many runs that end in one place.
        ends = np.unique(np.round(paths[:, -1, :2], 2), axis=0)
        return plot.points(ends[:, 0], ends[:, 1], "last errors", colour="alert")

    def diagram(
        self,
        axes: Mapping[Name, tuple[float, float]] | None = None,
        *,
        at: Mapping[Name, float] | None = None,
    ) -> StabilityDiagram:
        """Map the stability of zero error over two of the plant's quantities.

        ``axes`` gives their names and ranges, and ``at`` changes others. The rest keep their
        values of the steady state.
        """
        frozen = self._frozen
        jacobian = frozen.system.expand(frozen.errors.jacobian)
        if implicit := jacobian.free_symbols.intersection(frozen.system.algebraics):
            raise InputError(
                f"The Jacobian holds {listing(ordered(implicit))}, which an implicit equation "
                "ties to the states, so they cannot be varied by themselves."
            )
        ranges = self._default_axes(jacobian) if axes is None else axes
        fixed = {
            frozen.model[str(k)]: number(v, f"The value of {k}") for k, v in (at or {}).items()
        }
        symbols = [frozen.model[str(name)] for name in ranges]
        if len(symbols) != 2 or not jacobian.free_symbols.issuperset([*symbols, *fixed]):
            raise InputError(
                "A stability diagram has two axes. They, and the names in at, must be among the "
                f"quantities of the Jacobian: {listing(ordered(jacobian.free_symbols), limit=30)}."
            )
        x, y = (np.linspace(low, high, _GRID) for low, high in ranges.values())
        grid = np.dstack(np.meshgrid(x, y)).reshape(-1, 2)
        matrices = frozen.evaluate(jacobian.xreplace(fixed), symbols, grid)
        growth = eigenvalues(matrices)[:, -1].real.reshape(_GRID, _GRID)
        across, up = (with_unit(s.name, frozen.system.quantity(s).unit) for s in symbols)
        unit = frozen.system.time_unit
        plot = Plot(across, up, title=", ".join(f"{s} = {v:g}" for s, v in fixed.items()))
        plot = plot.heatmap(x, y, growth, with_unit("growth of errors", unit and f"1/{unit}"))
        if (growth > 0).any() and (growth < 0).any():
            plot = plot.contours(x, y, growth, "edge of stability", levels=[0], colour="alert")
        if not fixed:
            here = [frozen.point[symbol] for symbol in symbols]
            plot = plot.points(here[:1], here[1:], "steady state", colour="ink")
        return StabilityDiagram(x, y, growth, plot)

    def _default_axes(self, jacobian: sp.MatrixBase) -> dict[Name, tuple[float, float]]:
        system, point = self._frozen.system, self._frozen.point
        candidates = (*system.states, *system.unknown_inputs, *system.inputs)
        chosen = [s for s in candidates if s in jacobian.free_symbols and point.get(s)][:2]
        if len(chosen) < 2:
            raise InputError(
                "The Jacobian holds fewer than two states and inputs, so name the axes."
            )
        spans = {s: sorted((point[s] / 50, 3 * point[s])) for s in chosen}
        return {
            s: (max(low, system.quantity(s).lower), min(high, system.quantity(s).upper))
            for s, (low, high) in spans.items()
        }

    def _document(self) -> Document:
        return Document(self._frozen.errors.title, [self._summary()])

    def _blocks(self, runs: int, seed: int) -> Iterator[Block]:
        yield self._summary()
        try:
            study = self.trajectories(runs=runs, seed=seed)
            caption = (
                f"{study.runs} runs for each spread, to t = {number_text(study.until, 3)}, with "
                f"the plant at its steady state. The first {_PATHS_DRAWN} that return are drawn in "
                "grey, and those that do not in black."
            )
            yield Section("Errors of finite size", [Chart(study.plots, caption)])
        except SymobsError as error:
            yield Notice(str(error), title="No Monte Carlo study")
        try:
            caption = "The largest real part of an eigenvalue at zero error. Below zero is stable."
            yield Section("Stability diagram", [Chart([self.diagram().plot], caption)])
        except InputError as error:
            yield Notice(str(error), title="No stability diagram")

    def _summary(self) -> Derivation:
        frozen, system = self._frozen, self._frozen.system
        shown = [
            s for s in (*system.inputs, *system.unknown_inputs, *system.states) if s in frozen.point
        ]
        point = Table(
            ("Quantity", "Value", "Unit"),
            tuple((s, frozen.point[s], system.quantity(s).unit or "") for s in shown),
        )
        values = {c.name: self.evaluate(c.margin) for c in frozen.errors.conditions}
        margins = Table(
            ("Condition", "Margin", "Holds"),
            tuple((name, margin, "yes" if margin > 0 else "no") for name, margin in values.items()),
        )
        names = list(self.equilibria[0].quantities)
        rests = Table(
            ("Equilibrium", *((symbol_named(name),) for name in names), "Eigenvalues"),
            tuple(
                (
                    f"wash-out of {listing(rest.washed_out)}"
                    if rest.washed_out
                    else "another"
                    if index
                    else "no error",
                    *rest.quantities.values(),
                    _listed(rest.eigenvalues),
                )
                for index, rest in enumerate(self.equilibria)
            ),
        )
        check = Check(
            "Each eigenvalue is an invariant zero of the plant, linearised by itself.",
            frozen.are_invariant_zeros(self.eigenvalues),
        )
        return Derivation(
            title="At the steady state",
            steps=(
                Step(
                    f"With its inputs held, the plant rests here ({self.steady_state}).",
                    table=point,
                ),
                Step("There the conditions have these margins.", table=margins),
                Step("These states of a second plant give the same readings.", table=rests),
            ),
            checks=(check,),
            notation=frozen.errors.notation,
        )


def error_study(errors: ErrorSystem, *, at: Mapping[Name, float] | None = None) -> ErrorStudy:
    """Evaluate an error system at the plant's steady state under its first inputs.

    ``at`` sets inputs, unknown inputs and parameters to other values.
    """
    if not isinstance(errors, ErrorSystem):
        raise InputError("error_study() takes the result of symobs.error_system(model).")
    if not errors.rates:
        raise InputError(
            f"The verdict on {errors.model.name} is '{errors.verdict}', which leaves no reduced "
            "error system to study. Try other sensors with measure."
        )
    return ErrorStudy(errors, at or {})


def error_report(
    errors: ErrorSystem, *, at: Mapping[Name, float] | None = None, runs: int = 200, seed: int = 0
) -> Document:
    """Return the derivation, with as much of its study as the model's numbers allow."""
    blocks: list[Block] = [errors]
    if errors.rates:
        try:
            blocks += error_study(errors, at=at)._blocks(runs, seed)
        except SymobsError as error:
            if at:
                raise
            blocks.append(Notice(str(error), title="No operating point"))
    return Document(f"What the sensors of {errors.model.name} can miss", blocks)


def _listed(values: np.ndarray) -> str:
    return ", ".join(
        number_text(v.real) + (f" ± {number_text(v.imag)}i" if v.imag > 0 else "")
        for v in values
        if not v.imag < 0
    )
