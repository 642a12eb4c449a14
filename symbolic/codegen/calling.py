"""Calling CasADi functions on numpy arrays without CasADi's slow conversions."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array


def call_flat(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Return the non-zeros of each result, column after column."""
    buffer, evaluate = function.buffer()
    # The buffer takes raw memory, and would misread anything but contiguous float64.
    flat = [np.array(argument, dtype=np.float64, order="C").reshape(-1) for argument in arguments]
    for index, values in enumerate(flat):
        if values.size != function.nnz_in(index):
            raise ValueError(f"Argument {index} of {function.name()} has {values.size} entries.")
        if values.size:
            buffer.set_arg(index, memoryview(values))  # type: ignore[arg-type]
    results = [np.zeros(function.nnz_out(index)) for index in range(function.n_out())]
    for index, values in enumerate(results):
        if values.size:
            buffer.set_res(index, memoryview(values))  # type: ignore[arg-type]
    evaluate()
    return results


def call_rows(function: ca.Function, count: int, *arguments: ArrayLike) -> list[Array]:
    """Evaluate for ``count`` rows. An argument has one row for each, or one row for all."""
    shaped = []
    for index, argument in enumerate(arguments):
        values, width = np.asarray(argument, dtype=float), function.nnz_in(index)
        rows = values.reshape(-1, width) if width and values.size else np.zeros((1, width))
        shaped.append(np.broadcast_to(rows, (count, width)))
    widths = [function.nnz_out(index) for index in range(function.n_out())]
    if not count:
        return [np.zeros((0, width)) for width in widths]
    results = call_flat(function.map(count), *shaped)
    return [values.reshape(count, width) for values, width in zip(results, widths, strict=True)]
