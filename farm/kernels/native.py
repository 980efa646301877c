"""The numba decorators that every kernel uses, and the few machine operations numba lacks.

No kernel uses `fastmath`: a replayed trial must give the same bits, on any processor. Everything here is portable
LLVM, with nothing specific to x86.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic as _intrinsic

from farm.version import build

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 64
"""Trials that a vectorised kernel steps side by side: one bit each in a 64-bit mask."""


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache of one function, which compiles anew whatever goes wrong with its files.

    numba looks only at the date of the function's own file, though the code also holds what it calls in others.
    """

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), build()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)


def kernel(function: Function) -> Function:
    """Compile one of our own functions, cached on disk. It releases the GIL, so workers keep their heartbeat."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    # numba raises RuntimeError if it has no folder that it may write to.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Compile a function that must be inlined into its caller for the caller's loop to vectorise."""
    return cast(Function, numba.njit(nogil=True, error_model="numpy", forceinline=True)(function))


def called(function: Function) -> Function:
    """Compile a function that need not be inlined into its callers. It would otherwise inherit their `forceinline`."""
    return cast(Function, numba.njit(nogil=True, error_model="numpy", forceinline=False)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], _intrinsic(definition))


@intrinsic
def stay_apart(_: Any) -> Any:
    """Keep the function that calls this from being inlined into its own callers."""
    return types.void(), lambda _context, builder, _signature, _args: builder.function.attributes.add("noinline")


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once: in single precision if all three are."""
    kind = types.float32 if a == b == c == types.float32 else types.float64
    return kind(kind, kind, kind), lambda _context, builder, _signature, args: builder.fma(*args)


@intrinsic
def choose(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """One number or the other, without a branch."""
    kind = types.float32 if chosen == otherwise == types.float32 else types.float64
    return kind(types.boolean, kind, kind), lambda _context, builder, _signature, args: builder.select(*args)


@intrinsic
def as_float(_: Any, bits: Any) -> Any:
    """The double with these bits."""
    return types.float64(types.uint64), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.DoubleType())


@intrinsic
def as_bits(_: Any, value: Any) -> Any:
    """The bits of this double."""
    return types.uint64(types.float64), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit."""
    return types.uint64(types.uint64), lambda _c, builder, _s, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def below(_: Any, memory: Any, left: Any, right: Any) -> Any:
    """The mask of lanes in which memory[left + lane] < memory[right + lane]; NaN is not below anything."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        row = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
        rows = [builder.load(builder.bitcast(builder.gep(data, [offset]), row), align=8) for offset in args[1:]]
        return builder.bitcast(builder.fcmp_ordered("<", *rows), ir.IntType(LANES))

    return types.uint64(memory, types.intp, types.intp), generate


@intrinsic
def weighted_rows(_: Any, rows: Any, reads: Any, weights: Any, first: Any, stride: Any, out: Any) -> Any:
    """In single precision, for all lanes: rows[out] = w[reads] + Σ w[i] · rows[i], with w = weights[first::stride].

    The terms are added in that order. Left to itself, LLVM would fetch each weight again for every few lanes.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, factors = (context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 2))
        row, index = ir.VectorType(ir.FloatType(), LANES), args[1].type
        add = cgutils.get_or_insert_function(builder.module, ir.FunctionType(row, [row] * 3), f"llvm.fma.v{LANES}f32")

        def row_at(number: Any) -> Any:
            return builder.bitcast(builder.gep(data, [builder.mul(number, index(LANES))]), row.as_pointer())

        def weight(number: Any) -> Any:
            value = builder.load(builder.gep(factors, [builder.add(args[3], builder.mul(args[4], number))]))
            one = builder.insert_element(row(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))

        total = cgutils.alloca_once_value(builder, weight(args[1]))
        with cgutils.for_range(builder, args[1]) as loop:
            term = builder.load(row_at(loop.index), align=4)
            builder.store(builder.call(add, [weight(loop.index), term, builder.load(total)]), total)
        builder.store(builder.load(total), row_at(args[5]), align=4)

    return types.void(rows, types.intp, weights, types.intp, types.intp, types.intp), generate


@intrinsic
def call(_: Any, address: Any, memory: Any) -> Any:
    """Call the C function `int f(double *)` at `address`. A kernel that takes a user's code this way can be cached."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, args[1]).data
        pointer = ir.FunctionType(ir.IntType(32), [data.type]).as_pointer()
        return builder.call(builder.inttoptr(args[0], pointer), [data])

    return types.int32(types.intp, memory), generate
