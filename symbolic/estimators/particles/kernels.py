"""A particle's functions applied to a whole cloud: in compiled vector lanes, or else by CasADi."""

import ctypes
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import casadi as ca
import numpy as np

from ...arrays import Array
from ...codegen.c_expressions import c_function
from ...codegen.c_source import LANES_PRELUDE
from ...codegen.calling import call_flat, call_rows
from ...codegen.compiler import load_library, thread_count
from ...codegen.functions import functions_of
from ...structure.system import System
from .step import ParticleFunctions, particle_functions

MOST_ATTEMPTS = 20_000
# Nothing here has to round as CasADi does.
_FLAGS = ("-ffp-contract=fast", "-freciprocal-math")
# A step is one long chain of dependent operations. Reordering it pays, but is slow to compile.
_REORDER, _LARGEST_REORDERED = ("-O2", "-fschedule-insns"), 3000
# Threads get whole blocks of lanes, whatever the processor's number of lanes.
_BLOCK = 64
_SECONDS_WORTH_THREADS = 2e-3


class CloudKernels(ABC):
    """The functions of ``ParticleFunctions``, with one column for each particle."""

    def __init__(self, functions: ParticleFunctions) -> None:
        self._functions = functions

    @abstractmethod
    def move(self, shared: Array, cloud: Array, key: int) -> Array:
        """Return the share of the interval that each particle failed to cover, then the cloud."""

    @abstractmethod
    def observe(self, shared: Array, cloud: Array) -> Array: ...

    @abstractmethod
    def settle(self, shared: Array, cloud: Array) -> Array: ...


class InterpretedKernels(CloudKernels):
    def move(self, shared: Array, cloud: Array, key: int) -> Array:
        attempt, random = self._functions.attempt, np.random.default_rng(key)
        (shared,) = call_flat(self._functions.prepare, shared)
        size, count = cloud.shape
        work = np.zeros((count, attempt.nnz_in(1)))
        work[:, 0], work[:, 1 : 1 + size] = 1, cloud.T
        for _ in range(MOST_ATTEMPTS):
            busy = np.flatnonzero(work[:, 0] > 0)
            if not busy.size:
                break
            normals = random.standard_normal((busy.size, attempt.nnz_in(2)))
            (work[busy],) = call_rows(attempt, busy.size, shared, work[busy], normals)
        return np.ascontiguousarray(work[:, : 1 + size].T)

    def observe(self, shared: Array, cloud: Array) -> Array:
        return _over_columns(self._functions.observe, shared, cloud)

    def settle(self, shared: Array, cloud: Array) -> Array:
        return _over_columns(self._functions.settle, shared, cloud)


def _over_columns(function: ca.Function, shared: Array, cloud: Array) -> Array:
    return np.ascontiguousarray(call_rows(function, cloud.shape[1], shared, cloud.T)[0].T)


class CompiledKernels(CloudKernels):
    def __init__(self, functions: ParticleFunctions, library: ctypes.CDLL) -> None:
        super().__init__(functions)
        self._library = library
        for entry in (library.move_cloud, library.observe_cloud, library.settle_cloud):
            entry.argtypes = [*[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 3, ctypes.c_uint64]
            entry.restype = None
        self._observed, self._settled = functions.observe.nnz_out(0), functions.settle.nnz_out(0)
        self._particle = functions.observe.nnz_in(1)
        self._given = {
            "move_cloud": functions.prepare.nnz_in(0),
            "observe_cloud": functions.observe.nnz_in(0),
            "settle_cloud": functions.settle.nnz_in(0),
        }
        self._seconds_a_particle = 0.0

    def move(self, shared: Array, cloud: Array, key: int) -> Array:
        count = cloud.shape[1]
        moved, work = self._prepared("move_cloud", 1 + len(cloud), shared, cloud)
        slow = self._seconds_a_particle * count > _SECONDS_WORTH_THREADS
        part = -(-count // (thread_count() * _BLOCK)) * _BLOCK if slow else count

        def timed(end: int) -> None:
            began = time.thread_time()
            work(0, end, key)
            self._seconds_a_particle = (time.thread_time() - began) / end

        if part >= count:
            timed(count)
            return moved
        with ThreadPoolExecutor(count // part) as threads:
            for first in range(part, count, part):
                threads.submit(work, first, min(first + part, count), key)
            timed(part)
        return moved

    def observe(self, shared: Array, cloud: Array) -> Array:
        return self._whole("observe_cloud", self._observed, shared, cloud)

    def settle(self, shared: Array, cloud: Array) -> Array:
        return self._whole("settle_cloud", self._settled, shared, cloud)

    def _whole(self, name: str, size: int, shared: Array, cloud: Array) -> Array:
        results, work = self._prepared(name, size, shared, cloud)
        work(0, cloud.shape[1], 0)
        return results

    def _prepared(
        self, name: str, size: int, shared: Array, cloud: Array
    ) -> tuple[Array, Callable[[int, int, int], None]]:
        """Return an array for the results, and a function that fills a range of its columns."""
        shared = np.ascontiguousarray(shared, dtype=np.float64)
        cloud = np.ascontiguousarray(cloud, dtype=np.float64)
        # C reads raw memory, and a state may come from a checkpoint.
        if (len(shared), len(cloud)) != (self._given[name], self._particle):
            raise ValueError(f"{name} cannot take the shapes {shared.shape} and {cloud.shape}.")
        results, entry = np.empty((size, cloud.shape[1])), getattr(self._library, name)

        def work(first: int, end: int, key: int) -> None:
            addresses = shared.ctypes.data, cloud.ctypes.data, results.ctypes.data
            entry(*addresses, cloud.shape[1], first, end, key)

        return results, work


def _source(functions: ParticleFunctions) -> str:
    attempt, observe, settle = functions.attempt, functions.observe, functions.settle
    sizes = {
        "PARTICLE": observe.nnz_in(1),
        "MOVE_GIVEN": functions.prepare.nnz_in(0),
        "MOVE_SHARED": attempt.nnz_in(0),
        "WORK": attempt.nnz_in(1),
        "NORMALS": attempt.nnz_in(2),
        "SAMPLE_SHARED": observe.nnz_in(0),
        "OBSERVED": observe.nnz_out(0),
        "SETTLED": settle.nnz_out(0),
        "MOST_ATTEMPTS": MOST_ATTEMPTS,
    }
    return "\n".join(
        [
            LANES_PRELUDE,
            *(c_function(function, function.name()) for function in vars(functions).values()),
            *(f"#define {name} {size}" for name, size in sizes.items()),
            (files(__package__) / "templates" / "particles.c").read_text(encoding="utf-8"),
        ]
    )


def cloud_kernels(system: System) -> CloudKernels:
    """Return the fastest kernels that this machine can make for a system, built once."""
    if "cloud kernels" not in system.derived:
        functions = particle_functions(functions_of(system))
        small = functions.attempt.n_instructions() <= _LARGEST_REORDERED
        library = load_library(_source(functions), _FLAGS + (_REORDER if small else ()))
        system.derived["cloud kernels"] = (
            InterpretedKernels(functions)
            if library is None
            else CompiledKernels(functions, library)
        )
    kernels: CloudKernels = system.derived["cloud kernels"]
    return kernels
