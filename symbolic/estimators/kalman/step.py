"""One row of a square-root Kalman filter as a program: extended, unscented or in between.

The covariance is held as a factor, each of whose columns is an independent source of error. The
leading ``rank`` columns pass through the model by sigma points and the others by linearisation,
so the extended filter is the case of rank zero. A correction appends or mixes columns, which keeps
the covariance symmetric and positive, and a triangularisation makes the factor square again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca

from ...codegen.dynamics import Anchor, Dynamics, Point
from ...codegen.functions import ModelFunctions
from ...codegen.kernel import Kernel
from ...codegen.matrices import (
    all_of,
    cholesky,
    clipped,
    is_finite,
    is_number,
    larger,
    plain_cholesky,
    principal_columns,
    row_squares,
    scaled_rows,
    triangular,
)
from ...codegen.program import Program
from ...codegen.propagation import FLOOR, Status, fail_unless
from ...codegen.stepping import Flow, Interval, Uncertainty
from .sigma_points import SigmaPoints
from .update import Belief, Sensors, correct, within_bounds

_MOST_UNROLLED = 13
_LARGE = 12
# A covariance is round if each state keeps this share of its variance, given the states before it.
_ROUND = 0.05


@dataclass(frozen=True)
class Design:
    """The choices that shape the program. Those that are numbers at run time are not here."""

    rank: int = 0
    # Positions among the outputs.
    logarithmic: tuple[int, ...] = ()
    # Positions among the states of unknown inputs that may take any value in each interval.
    free: tuple[int, ...] = ()
    # Whether each row also records what the smoother needs.
    recording: bool = False


def reported(functions: ModelFunctions) -> dict[str, ca.SX]:
    """Return what a filter reports: the variables, then the outputs that have other names."""
    system = functions.system
    expressions = {symbol.name: symbol for symbol in system.variables}
    for output in system.outputs:
        expressions.setdefault(output.name, output.expression)
    return dict(zip(expressions, functions.vector(expressions.values()).elements(), strict=True))


def report(dynamics: Dynamics, point: Point, factor: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return the reported quantities at a point, and their sd by linearisation."""
    functions = dynamics.functions
    quantities = ca.vertcat(*reported(functions).values())
    slopes = dynamics.evaluator(dynamics.derivative(quantities, functions.x))(point)
    spread = times(dynamics.program, slopes, factor)
    return dynamics.evaluator(quantities)(point), ca.sqrt(row_squares(spread))


def times(program: Program, left: ca.SX, right: ca.SX) -> ca.SX:
    if left.size2() > _LARGE and left.nnz() and right.nnz():
        return program.product(left, right)
    return ca.mtimes(left, right)


class KalmanStep:
    """The kernel of a filter, with the variables that tell where things lie in its vectors."""

    def __init__(self, functions: ModelFunctions, design: Design) -> None:
        self._design, self._functions = design, functions
        program = self._program = Program()
        self._dynamics = Dynamics(program, functions)
        self._anchor = Anchor(self._dynamics)
        size = self._size = len(functions.system.states)
        signals, sensors = len(functions.signals), len(functions.system.outputs)
        new = program.variable

        self.mean, self.factor = new(size), new(ca.Sparsity.lower(size))
        # The effect on the states of unknown inputs that no measurement has fixed yet.
        self._open, self._settled = new(size, len(design.free)), new(min(len(design.free), 1))
        self._step, self._status, self.sizes, self.sd_at_start = (
            new(1),
            new(1),
            new(size),
            new(size),
        )
        self._rtol, self._gate, self._spread, self._centre_weight = (new(1) for _ in range(4))
        self._since, self._time, self._y = new(1), new(1), new(sensors)
        self._held, self._inputs = new(signals), new(signals)
        self.values, self.sd = (new(len(reported(functions))) for _ in range(2))
        self.predicted, self.predicted_sd, self.rejected = (new(sensors) for _ in range(3))
        self.likelihood, self.undetermined, self.status = new(1), new(self._settled.numel()), new(1)
        self.record: list[ca.SX] = []
        self._was_round = new(1)

        with program.when(self._status == 0):
            self._finish(self._correct(self._predict_quickly()))
        program.set((self.status, self._status))
        self.kernel = Kernel(
            "filter_step",
            program,
            state=[
                *(self.mean, self.factor, self.sizes, self.sd_at_start, *self._anchor.variables),
                *(self._open, self._settled, self._was_round, self._step, self._status),
            ],
            constants=[self._dynamics.p, self._rtol, self._gate, self._spread, self._centre_weight],
            inputs=[self._since, self._time, self._held, self._inputs, self._y],
            outputs=[
                *(self.values, self.sd, self.predicted, self.predicted_sd, self.rejected),
                *(self.likelihood, self.undetermined, *self.record, self.status),
            ],
        )

    def _require(self, condition: ca.SX, reason: Status) -> None:
        fail_unless(self._program, self._status, condition, reason)

    def _scatter(self, centre: Point, factor: ca.SX) -> tuple[ca.SX, SigmaPoints, ca.SX]:
        """Return the factor with its unscented columns first, their sigma points, and the roots."""
        program, dynamics, rank = self._program, self._dynamics, self._design.rank
        if 0 < rank < self._size:
            units = ca.if_else(self.sd_at_start > 0, self.sd_at_start, self.sizes)
            factor = principal_columns(program, factor, 1 / units)
        directions = factor[: self._size, :rank]
        sigma = SigmaPoints(program, centre.x, directions, dynamics.bounds, self._spread)
        roots = ca.repmat(centre.z, 1, 2 * rank + 1) if centre.z.numel() else ca.SX(0, 2 * rank + 1)
        if rank and dynamics.is_implicit:
            (roots,) = program.each(
                lambda x: [dynamics.followed(centre, replace(centre, x=x)).z], sigma.points
            )
        self._require(is_finite(roots), Status.NO_ROOT)
        return factor, sigma, roots

    @property
    def _interval(self) -> Interval:
        return Interval(self._since, self._time, self._held, ca.SX(self._held.numel(), 1))

    def _predict_quickly(self) -> Belief:
        """Integrate the covariance itself while noise keeps it round, which is half the work.

        A thin direction would be lost in the error of the others, and needs the transition matrix.
        """
        program, dynamics, size = self._program, self._dynamics, self._size
        plain = self._design == Design(logarithmic=self._design.logarithmic)
        if not plain or dynamics.is_implicit or size > _LARGE:
            return self._predict()
        start, none = clipped(self.mean, *dynamics.bounds), ca.SX(0, 1)
        centre = SigmaPoints(program, start, ca.SX(size, 0), dynamics.bounds, self._spread)
        uncertainty = replace(
            self._uncertainty(centre, ca.SX(size, 1)),
            with_transition=False,
            covariance=ca.tril(ca.mtimes(self.factor, self.factor.T)),
        )
        if uncertainty.reach(dynamics.pattern) != self.factor.sparsity():
            return self._predict()
        mean, factor, done = program.let_all([self.mean, self.factor, 0])
        with program.when(self._was_round):
            flow = self._flow(start, none, uncertainty, only_mild=True)
            root, positive = plain_cholesky(flow.moments.added)
            program.set((mean, flow.x), (factor, root))
            program.set((done, all_of(flow.arrived, positive, _is_round(factor))))
        with program.when(ca.logic_not(done)):
            belief = self._predict()
            program.set((mean, belief.mean), (factor, triangular(program, belief.factor)))
            program.set((self._was_round, _is_round(factor)))
        return Belief(mean, factor, self._open)

    def _flow(self, x: ca.SX, z: ca.SX, uncertainty: Uncertainty, only_mild: bool = False) -> Flow:
        return Flow(
            self._dynamics,
            self._interval,
            x,
            z,
            step=self._step,
            rtol=self._rtol,
            floor=FLOOR * self.sizes,
            uncertainty=uncertainty,
            only_mild=only_mild,
        )

    def _predict(self) -> Belief:
        program, dynamics, size = self._program, self._dynamics, self._size
        rank, interval = self._design.rank, self._interval
        factor, unfixed = self._release_inputs(interval.length > 0)
        if self._design.recording:
            # The errors before the row ride along, in units of the factor's columns.
            factor = ca.vertcat(factor, ca.SX.eye(size))
        mean = program.let(clipped(self.mean, *dynamics.bounds))
        centre = self._anchor.move(self._since, interval.middle, mean, self._held)
        factor, sigma, roots = self._scatter(centre, factor)
        linear = factor[:size, rank:]
        sd = program.let(ca.sqrt(row_squares(ca.horzcat(linear, unfixed))))
        flow = self._flow(sigma.points, roots, self._uncertainty(sigma, sd))
        self._require(flow.arrived, Status.NOT_INTEGRATED)
        self._anchor.keep(interval.point(interval.length, flow.x[:, 0], flow.z[:, 0]))
        mean, slopes, rest = sigma.transform(flow.x, self._centre_weight)
        transition = flow.moments.transition
        moved = program.let(ca.horzcat(slopes, times(program, transition, linear), rest))
        added = flow.moments.added
        variances = row_squares(moved) + ca.fabs(ca.diag(added)) + (FLOOR * self.sizes) ** 2
        moved = _stacked(ca.horzcat(moved, cholesky(program, added, variances)), factor[size:, :])
        mean = ca.vertcat(clipped(mean, *dynamics.bounds), ca.SX(moved.size1() - size, 1))
        unfixed = _stacked(ca.mtimes(transition, unfixed), factor[size:, :0])
        return Belief(
            *program.let_all([mean, triangular(program, moved) if rank else moved, unfixed])
        )

    def _release_inputs(self, time_passes: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Forget all about the free inputs, once measurements have fixed their last values."""
        free = list(self._design.free)
        if not free:
            return self.factor, self._open
        released = ca.logic_and(self._settled, time_passes)
        kept, fresh = ca.SX.ones(self._size), ca.SX(self._open.shape[0], len(free))
        kept[free] = ca.logic_not(released)
        for column, row in enumerate(free):
            fresh[row, column] = self._free_unit(row)
        results = [scaled_rows(kept, self.factor), ca.if_else(released, fresh, self._open)]
        factor, unfixed = self._program.let_all(results)
        self._program.set((self._settled, ca.logic_and(self._settled, ca.logic_not(released))))
        return factor, unfixed

    def _free_unit(self, row: int) -> ca.SX:
        return ca.if_else(self.sd_at_start[row] > 0, self.sd_at_start[row], self.sizes[row])

    def _uncertainty(self, sigma: SigmaPoints, sd: ca.SX) -> Uncertainty:
        functions = self._functions
        gains = functions.diffusion(*functions.arguments)
        matrix = ca.mtimes(gains, gains.T)
        evaluate = self._dynamics.evaluator(matrix)
        averaged = bool(sigma.count) and ca.depends_on(matrix, ca.vertcat(functions.x, functions.z))

        def diffusion(points: Sequence[Point]) -> ca.SX:
            if not averaged:
                return evaluate(points[0])
            images = ca.horzcat(*(ca.vertcat(*evaluate(point).nonzeros()) for point in points))
            return ca.SX(matrix.sparsity(), sigma.mean(images))

        linear = self._design.rank < self._size
        return Uncertainty(sd, linear, diffusion, matrix.sparsity(), averaged, sigma.scatter)

    def _readings(self) -> tuple[ca.SX, ca.SX]:
        """Return each sensor's reading and its variance, on the scale on which it is used."""
        functions = self._functions
        readings, sd = (
            ca.densify(f(*functions.arguments)) for f in (functions.outputs, functions.sensor_sd)
        )
        for index in self._design.logarithmic:
            sd[index] /= readings[index]
            # The mean of log(1 + sd v) is not zero.
            readings[index] = ca.log(readings[index]) - sd[index] ** 2 / 2
        return readings, sd**2

    def _correct(self, belief: Belief) -> Belief:
        program, dynamics, size = self._program, self._dynamics, self._size
        rank, count = self._design.rank, self._y.numel()
        before = belief.mean[:size]
        centre = self._anchor.move(self._time, self._time, before, self._inputs)
        leading, sigma, roots = self._scatter(centre, belief.factor[:, :size])
        factor = ca.horzcat(leading, belief.factor[:, size:])
        readings, variances = self._readings()
        evaluate = dynamics.evaluator(ca.vertcat(readings, variances))
        (images,) = program.each(
            lambda x, z: [evaluate(replace(centre, x=x, z=z))],
            sigma.points,
            roots,
            unrolled=roots.size2() <= _MOST_UNROLLED,
        )
        expected, slopes, rest = sigma.transform(images[:count, :], self._centre_weight)
        jacobian = dynamics.evaluator(dynamics.derivative(readings, self._functions.x))(centre)
        linear = factor[:size, rank:]
        # In the unscented filter the columns beyond the first ones hold no error of the states.
        seen = ca.horzcat(slopes, ca.mtimes(jacobian, linear), rest)
        noise = larger(sigma.mean(images[count:, :]), images[count:, 0] / 4)
        noise += self._mean_excess(variances, centre, linear)
        y = ca.SX(self._y)
        for index in self._design.logarithmic:
            y[index] = ca.log(y[index])
        reach = ca.mtimes(jacobian, belief.unfixed[:size, :])
        sensors = Sensors(Belief(expected, seen, reach), noise, y)
        belief = Belief(belief.mean, _stacked(seen, factor)[count:, :], belief.unfixed)
        self._forecast(sensors, images[count:, 0])
        belief, used, likelihood = correct(program, belief, sensors, self._gate)
        for index in self._design.logarithmic:
            likelihood -= ca.if_else(used[index], y[index], 0)
        program.set(
            (self.rejected, ca.logic_and(is_number(self._y), ca.logic_not(used))),
            (self.likelihood, likelihood),
        )
        if self._design.free:
            belief = self._settle(belief, ca.sum1(used) > 0)
        return belief._replace(mean=within_bounds(program, belief, before, dynamics.bounds))

    def _mean_excess(self, variances: ca.SX, centre: Point, factor: ca.SX) -> ca.SX:
        """Return what the states' error adds to the mean of each variance, to second order."""
        dynamics, x = self._dynamics, self._functions.x
        excess = ca.SX(variances.numel(), 1)
        for index, variance in enumerate(variances.elements()):
            slope = dynamics.derivative(variance, x)
            if slope.nnz() and factor.nnz() and index not in self._design.logarithmic:
                hessian = dynamics.evaluator(dynamics.derivative(slope.T, x))(centre)
                half = ca.sum1(ca.sum2(factor * ca.mtimes(hessian, factor))) / 2
                excess[index] = ca.if_else(ca.logic_and(half > 0, half < math.inf), half, 0)
        return excess

    def _forecast(self, sensors: Sensors, central_noise: ca.SX) -> None:
        expected = ca.SX(sensors.expected.mean)
        sd = ca.sqrt(sensors.variances + row_squares(sensors.expected.unfixed))
        for index in self._design.logarithmic:
            expected[index] = ca.exp(expected[index] + central_noise[index] / 2)
            sd[index] *= expected[index]
        self._program.set((self.predicted, expected), (self.predicted_sd, sd))

    def _settle(self, belief: Belief, measured: ca.SX) -> Belief:
        """Note whether the measurements have fixed all free inputs by now."""
        mean, factor, unfixed = belief
        left = ca.SX(0)
        for row in self._design.free:
            left += ca.sumsqr(unfixed[row, :]) / self._free_unit(row) ** 2
        fixed = left < 0.5
        belief = Belief(*self._program.let_all([mean, factor, ca.if_else(fixed, 0, unfixed)]))
        self._program.set(
            (self._settled, ca.logic_or(self._settled, ca.logic_and(fixed, measured))),
            (self.undetermined, ca.floor(left + 0.5)),
        )
        return belief

    def _finish(self, belief: Belief) -> None:
        program, size = self._program, self._size
        mean, factor, unfixed = program.let_all(
            belief._replace(factor=triangular(program, belief.factor))
        )
        program.set(
            (self.mean, mean[:size]),
            (self.factor, factor[:size, :size]),
            (self._open, unfixed[:size, :]),
        )
        self._require(is_finite(self.mean, self.factor), Status.NOT_FINITE)
        point = self._anchor.move(self._time, self._time, self.mean, self._inputs)
        self._require(is_finite(point.z), Status.NO_ROOT)
        values, sd = report(self._dynamics, point, ca.horzcat(self.factor, self._open))
        program.set((self.values, values), (self.sd, sd))
        if self._design.recording:
            parts = [self._time, self._inputs, self.mean, point.z, mean[size:], factor]
            patterns = [
                *(ca.Sparsity.dense(p.shape) for p in parts[:-1]),
                ca.Sparsity.lower(2 * size),
            ]
            self.record = [program.variable(pattern) for pattern in patterns]
            program.set(*zip(self.record, parts, strict=True))


def _is_round(factor: ca.SX) -> ca.SX:
    return all_of(ca.diag(factor) ** 2 > _ROUND * row_squares(factor))


def _stacked(upper: ca.SX, lower: ca.SX) -> ca.SX:
    """Put a narrower matrix under another, with zeros in the columns that it lacks."""
    return ca.vertcat(upper, ca.horzcat(lower, ca.SX(lower.size1(), upper.size2() - lower.size2())))
