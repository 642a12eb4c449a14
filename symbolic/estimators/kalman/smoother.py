"""The backward pass of the Rauch-Tung-Striebel smoother.

The filter records how its error before each row depends on its error after it, both in units of
the covariance's factor. Going back is then a product, and no covariance is inverted: states that
are known exactly, and fast modes without noise, do no harm.
"""

import casadi as ca

from ...codegen.dynamics import Dynamics, Point
from ...codegen.functions import ModelFunctions
from ...codegen.kernel import Kernel
from ...codegen.matrices import clipped, triangular
from ...codegen.program import Program
from .step import report, times


def smoothing_kernel(functions: ModelFunctions) -> Kernel:
    """Return the kernel that takes the filter's records, the last row first.

    Its state is the mean and the factor of the filter's error, in those units. Its outputs are the
    reported quantities and their sd.
    """
    program = Program()
    dynamics = Dynamics(program, functions)
    size, new = functions.x.numel(), program.variable
    error, spread = new(size), new(ca.Sparsity.lower(size))
    time, inputs, mean, root = (new(getattr(functions, name).numel()) for name in "tuxz")
    shift, joint = new(size), new(ca.Sparsity.lower(2 * size))
    factor, link, rest = joint[:size, :size], joint[size:, :size], joint[size:, size:]

    filtered = Point(time, time, mean, root, inputs)
    smoothed = program.let(clipped(mean + ca.mtimes(factor, error), *dynamics.bounds))
    dynamics.choose_branch(filtered)
    point = dynamics.followed(filtered, Point(time, time, smoothed, root, inputs))
    outputs = report(dynamics, point, times(program, factor, spread))
    results = program.let_all(map(ca.densify, outputs))
    earlier = triangular(program, ca.horzcat(times(program, link, spread), rest))
    program.set((error, shift + ca.mtimes(link, error)), (spread, earlier))
    return Kernel(
        "smoother_step",
        program,
        state=[error, spread],
        constants=[dynamics.p],
        inputs=[time, inputs, mean, root, shift, joint],
        outputs=results,
    )
