"""Error-controlled integration between two sample times, inside a program.

Several points may travel together with the same steps. With the first can go its transition
matrix and the covariance that process noise adds. An interval is taken by the explicit pair of
Cash and Karp unless it is stiff; Hairer and Wanner's Rosenbrock method RODAS takes the rest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, compress

import casadi as ca

from .dynamics import Dynamics, Point
from .matrices import ShiftedSolver, clipped, larger, reachable, scaled_rows, smaller
from .transition import Linearisation, Moments, exponential_step, spectral_size

_NODES = (0, 1 / 5, 3 / 10, 3 / 5, 1, 7 / 8)
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH_ORDER = (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771)
_FOURTH_ORDER = (2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
_SLIP = tuple(a - b for a, b in zip(_FIFTH_ORDER, _FOURTH_ORDER, strict=True))

_GAMMA = 0.25
_RODAS_NODES = (0, 0.386, 0.21, 0.63, 1, 1)
_RODAS_DRIFT = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_RODAS_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_RODAS_STAGES = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _RODAS_LAST,
    (*_RODAS_LAST, 1),
)
_RODAS_COUPLING = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip

# An interval is stiff if it lasts this many time constants of the fastest mode.
_STIFF = 100
_EXPLICIT_ATTEMPTS = 1000
ATTEMPTS = 200_000
# The explicit code for the moments grows with the cube of the number of states.
_MOST_EXPLICIT_MOMENTS = 12
_MOST_UNROLLED = 13
# The estimate is that of the lower order, and a covariance needs fewer digits than a mean.
_MOMENT_SLACK = 30
_STIFF_SLACK = 5
_SHORTEST = 1e-18
# A step this small beside the time behind it only creeps along the edge of a function's domain.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Interval:
    """A stretch of time over which the inputs are constant or change linearly."""

    since: ca.SX
    until: ca.SX
    inputs: ca.SX
    input_slopes: ca.SX

    @property
    def length(self) -> ca.SX:
        return self.until - self.since

    @property
    def middle(self) -> ca.SX:
        return (self.since + self.until) / 2

    def point(self, elapsed: ca.SX, x: ca.SX, z: ca.SX) -> Point:
        inputs = self.inputs + self.input_slopes * elapsed
        return Point(self.since + elapsed, self.middle, x, z, inputs)


@dataclass(frozen=True)
class Uncertainty:
    """What a filter adds to an integration."""

    # The sd of each state at the start of the interval.
    sd: ca.SX
    with_transition: bool
    # The diffusion matrix G G', from one or all points. It is structurally zero without noise.
    diffusion: Callable[[Sequence[Point]], ca.SX]
    diffusion_pattern: ca.Sparsity
    diffusion_needs_all: bool = False
    # The variances that the points stand for.
    scatter: Callable[[ca.SX], ca.SX] = field(default=lambda points: 0)
    # The lower triangle of a covariance to which the noise adds, in place of zero.
    covariance: ca.SX | float = 0

    def reach(self, jacobian: ca.Sparsity) -> ca.Sparsity:
        """Return the entries of the covariance's lower triangle that the noise adds to."""
        spread = reachable(jacobian)
        return ca.tril(ca.mtimes([spread, self.diffusion_pattern, spread.T]))


class Flow:
    """Adds to a program the integration of the columns of ``x`` over an interval.

    ``step`` is a variable that carries a good first step from row to row; zero leaves the choice
    open. ``floor`` is the size below which a state counts as zero. With ``only_mild``, a stiff
    interval is left undone.

    Afterwards ``x``, ``z`` and ``moments`` hold the results, if ``arrived`` is true.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        interval: Interval,
        x: ca.SX,
        z: ca.SX,
        *,
        step: ca.SX,
        rtol: ca.SX,
        floor: ca.SX,
        uncertainty: Uncertainty | None = None,
        only_mild: bool = False,
    ) -> None:
        self._dynamics, self._interval, self._uncertainty = dynamics, interval, uncertainty
        self._opening, self._rtol, self._floor = step, rtol, floor
        program = self._program = dynamics.program
        size, length = x.size1(), interval.length
        self._unrolled = not dynamics.is_implicit and x.size2() <= _MOST_UNROLLED
        self.x, self.z = program.let_all([ca.densify(x), ca.densify(z)])
        self._elapsed, self._step = program.let_all([0, ca.if_else(step > 0, step, length)])
        self.moments = self._first_moments(size)
        self.arrived = self._elapsed >= length
        shortest = _SHORTEST * length + _ROUNDING * self._elapsed
        going = ca.logic_and(self._elapsed < length, self._step > shortest)
        if not size:
            program.set((self._elapsed, length))
            return
        if uncertainty is None or size <= _MOST_EXPLICIT_MOMENTS:
            first = interval.point(self._elapsed, self.x[:, 0], self.z[:, 0])
            mild = program.let(spectral_size(dynamics.jacobian(first)) * length < _STIFF)
            self._explicit_attempts(ca.logic_and(mild, going))
        if not only_mild:
            self._solver = ShiftedSolver(dynamics.pattern)
            with program.loop(going, ATTEMPTS):
                self._stiff_attempt()

    def _first_moments(self, size: int) -> Moments:
        transition = added = ca.Sparsity(size, size)
        if uncertainty := self._uncertainty:
            added = uncertainty.reach(self._dynamics.pattern)
            if uncertainty.with_transition:
                transition = reachable(self._dynamics.pattern)
        moments = Moments(self._program.variable(transition), self._program.variable(added))
        before = uncertainty.covariance if uncertainty else 0
        self._program.set((moments.transition, ca.SX.eye(size)), (moments.added, before))
        return moments

    def _next_step(self) -> ca.SX:
        """Divide what is left evenly, so that no sliver remains."""
        left = self._interval.length - self._elapsed
        return self._program.let(left / ca.ceil(left / self._step))

    def _scales(self, before: ca.SX, x: ca.SX, moments: Moments) -> tuple[ca.SX, ca.SX]:
        """Return the inverses of each state's tolerance and of its sd."""
        size = larger(ca.fabs(x[:, 0]), ca.fabs(before[:, 0]))
        if not (uncertainty := self._uncertainty):
            return 1 / (self._rtol * (size + self._floor)), ca.SX(x.size1(), 1)
        carried = ca.mtimes(moments.transition * moments.transition, uncertainty.sd**2)
        sd = ca.sqrt(carried + ca.fabs(ca.diag(moments.added)) + uncertainty.scatter(x))
        # A state that is known closely needs more digits than rtol alone would give it.
        tolerance = self._rtol * (smaller(size + sd, 10 * sd + size / 1000) + self._floor)
        return 1 / tolerance, 1 / (sd + self._rtol * size + self._floor)

    def _moment_error(self, error: Moments, per_sd: ca.SX) -> ca.SX:
        """Return the squared error of the moments, in units of the states' sd."""
        if not self._uncertainty:
            return ca.SX(0)
        carried = ca.mtimes(error.transition * error.transition, self._uncertainty.sd**2)
        added = ca.mtimes(error.added * error.added, per_sd**2)
        return ca.dot(ca.densify(carried + added), per_sd**2)

    def _explicit_attempts(self, going: ca.SX) -> None:
        """Step with everything in one column, on which the stages are vector arithmetic."""
        program, parts = self._program, [self.x, *self.moments]
        here = program.let(_packed(parts, parts))
        slope_at = self._slope_function(parts)
        with program.loop(going, _EXPLICIT_ATTEMPTS):
            h = self._next_step()
            times = program.let_all(self._elapsed + node * h for node in _NODES)
            tableau = (*_STAGES[1:], _FIFTH_ORDER, _SLIP)
            weights = program.let_all(h * ca.DM([w for w in row if w]) for row in tableau)
            # One column serves all stages, which keeps vector lanes within the processor's cache.
            ahead, slipped = program.variable(here.numel()), program.variable(here.numel())
            z, slopes = self.z, list[ca.SX]()
            for row, time, factors in zip(tableau, times, weights, strict=False):
                z, slope = slope_at(time, ahead if slopes else here, z)
                slopes.append(slope)
                program.combine(ahead, factors, list(compress(slopes, row)), here)
            program.combine(slipped, weights[-1], list(compress(slopes, _SLIP)))
            (x, *moments), (slip, *slips), (before, *_) = (
                _unpacked(column, parts) for column in (ahead, slipped, here)
            )
            per_tolerance, per_sd = self._scales(before, x, Moments(*moments))
            error = ca.sumsqr(scaled_rows(per_tolerance, slip)) / x.size2()
            error += self._moment_error(Moments(*slips), per_sd) / (_MOMENT_SLACK * self._rtol) ** 2
            if self._uncertainty:
                # Errors add up over a long interval, so each of its steps gets a share.
                error *= smaller(larger(self._interval.length / (3 * h), 1), 30) ** 2
            there = _packed([self._clipped(x), *moments], parts)
            self._conclude(h, error, (here, there), (self.z, z))
        program.set(*zip(parts, _unpacked(here, parts), strict=True))

    def _slope_function(
        self, parts: Sequence[ca.SX]
    ) -> Callable[[ca.SX, ca.SX, ca.SX], tuple[ca.SX, ca.SX]]:
        """Return the map from a time, packed parts and a guess of z to z and the packed slopes."""

        def slope_at(elapsed: ca.SX, column: ca.SX, z: ca.SX) -> tuple[ca.SX, ca.SX]:
            x, *moments = _unpacked(column, parts)
            z, slopes = self._slopes(elapsed, x, z, Moments(*moments))
            return z, _packed(slopes, parts)

        def with_statements(elapsed: ca.SX, column: ca.SX, z: ca.SX) -> tuple[ca.SX, ca.SX]:
            z, slope = slope_at(elapsed, column, z)
            return z, self._program.let(slope)

        if not self._unrolled:
            return with_statements
        time, column = ca.SX.sym("elapsed"), ca.SX.sym("parts", sum(part.nnz() for part in parts))
        call = self._program.subroutine(slope_at(time, column, self.z)[1], [time, column])
        return lambda elapsed, column, z: (z, call([elapsed, column]))

    def _slopes(
        self, elapsed: ca.SX, x: ca.SX, z: ca.SX, moments: Moments
    ) -> tuple[ca.SX, list[ca.SX]]:
        dynamics = self._dynamics

        def rates(x: ca.SX, z: ca.SX) -> list[ca.SX]:
            point = dynamics.solved(self._interval.point(elapsed, x, z))
            return [point.z, dynamics.rates(point)]

        z, velocity = self._program.each(rates, x, z, unrolled=self._unrolled)
        if not self._uncertainty:
            return z, [velocity, *moments]
        jacobian, diffusion = self._linearise(elapsed, x, z)
        spread = ca.mtimes(jacobian, moments.covariance)
        added = ca.tril(spread + spread.T + diffusion)
        return z, [velocity, ca.mtimes(jacobian, moments.transition), added]

    def _linearise(self, elapsed: ca.SX, x: ca.SX, z: ca.SX) -> Linearisation:
        assert self._uncertainty
        count = x.size2() if self._uncertainty.diffusion_needs_all else 1
        points = [self._interval.point(elapsed, x[:, j], z[:, j]) for j in range(count)]
        return Linearisation(
            self._dynamics.jacobian(points[0]), self._uncertainty.diffusion(points)
        )

    def _stiff_attempt(self) -> None:
        """Take two half steps, which gives the moments their three linearisations."""
        program, h = self._program, self._next_step()
        x, z, middle_x, middle_z = program.let_all([self.x, self.z, self.x, self.z])
        elapsed, error = program.let_all([self._elapsed, 0])
        with program.loop(ca.SX(1), 2):
            program.set((middle_x, x), (middle_z, z))
            new_x, new_z, slip = program.each(
                lambda x, z: self._rosenbrock(elapsed, h / 2, x, z), x, z
            )
            per_tolerance = self._scales(self.x, new_x, self.moments)[0]
            slipped = ca.sumsqr(scaled_rows(per_tolerance, slip)) / x.size2()
            program.set(
                (x, new_x), (z, new_z), (error, error + slipped), (elapsed, elapsed + h / 2)
            )
        moments = Moments(*program.let_all(self.moments))
        if self._uncertainty:
            with program.when(error <= 1):
                nodes = ((0, self.x, self.z), (h / 2, middle_x, middle_z), (h, x, z))
                path = [self._linearise(self._elapsed + node, *point) for node, *point in nodes]
                new, slips = exponential_step(program, self._solver, h, path, self.moments)
                per_sd = self._scales(self.x, x, new)[1]
                # These slips bound the error of a second-order step, and the step is of the fourth.
                slipped = sum(self._moment_error(slip, per_sd) for slip in slips)
                slipped /= _STIFF_SLACK * self._rtol
                program.set(*zip(moments, new, strict=True), (error, error + slipped))
        changes = zip((self.x, self.z, *self.moments), (self._clipped(x), z, *moments), strict=True)
        self._conclude(h, error, *changes)

    def _rosenbrock(self, elapsed: ca.SX, h: ca.SX, x: ca.SX, z: ca.SX) -> list[ca.SX]:
        program, dynamics, interval = self._program, self._dynamics, self._interval
        point = dynamics.solved(interval.point(elapsed, x, z))
        jacobian = dynamics.jacobian(point)
        drift = dynamics.time_slope(point, interval.input_slopes)
        # A square root's slope is infinite at zero, which must not keep a state from leaving it.
        jacobian, drift = (ca.if_else(ca.fabs(m) < ca.inf, m, 0) for m in (jacobian, drift))
        factors = self._solver.factor(ca.project(jacobian, dynamics.pattern), _GAMMA * h)
        factors, drift = program.let_all([factors, drift])
        steps: list[ca.SX] = []
        for stage, node in enumerate(_RODAS_NODES):
            position = x + _combination(_RODAS_STAGES[stage], steps)
            if stage:
                point = dynamics.solved(interval.point(elapsed + node * h, position, point.z))
            right = dynamics.rates(point) + (_RODAS_DRIFT[stage] * h) * drift
            right = h * right + _combination(_RODAS_COUPLING[stage], steps)
            steps.append(program.let(self._solver.solve(factors, _GAMMA * right)))
        end = dynamics.solved(interval.point(elapsed + h, position + steps[-1], point.z))
        # Without a root at the end, the step must fail.
        return [end.x, end.z, steps[-1] + ca.if_else(ca.sumsqr(end.z) < ca.inf, 0, ca.inf)]

    def _clipped(self, x: ca.SX) -> ca.SX:
        return ca.horzcat(*(clipped(column, *self._dynamics.bounds) for column in ca.horzsplit(x)))

    def _conclude(self, h: ca.SX, error: ca.SX, *changes: tuple[ca.SX, ca.SX]) -> None:
        """Keep an attempt if its squared error is small enough, and choose the next step."""
        accepted = error <= 1
        # The power -3/32 by square roots, which vector lanes have.
        root = ca.sqrt(ca.sqrt(ca.sqrt(ca.sqrt(error + 1e-30))))
        factor = 0.85 / (root * ca.sqrt(root))
        proposal = h * ca.if_else(factor > 0.2, smaller(factor, 5), 0.2)
        # A step that was cut short to fit says nothing against a longer one.
        proposal = ca.if_else(factor > 1, larger(proposal, self._step), proposal)
        length = self._interval.length
        elapsed = ca.if_else(h >= length - self._elapsed, length, self._elapsed + h)
        changes = (*changes, (self._elapsed, elapsed))
        self._program.set(
            *((old, ca.if_else(accepted, new, old)) for old, new in changes),
            (self._step, proposal),
            (self._opening, ca.if_else(self._elapsed == 0, proposal, self._opening)),
        )


def _packed(values: Sequence[ca.SX], like: Sequence[ca.SX]) -> ca.SX:
    fitted = (ca.project(value, part.sparsity()) for value, part in zip(values, like, strict=True))
    return ca.vertcat(*(entry for matrix in fitted for entry in matrix.nonzeros()))


def _unpacked(column: ca.SX, like: Sequence[ca.SX]) -> list[ca.SX]:
    pieces = ca.vertsplit(column, [0, *accumulate(part.nnz() for part in like)])
    return [ca.SX(part.sparsity(), piece) for part, piece in zip(like, pieces, strict=True)]


def _combination(weights: Sequence[float], terms: Sequence[ca.SX]) -> ca.SX:
    return sum((weight * term for weight, term in zip(weights, terms, strict=True)), ca.SX(0))
