"""Passes of numba's compiler that change `**`, which is an operator and so has no name that could be replaced.

numba keeps a power of whole numbers whole, so that 10**-1 is 0 and 1000**7 wraps round. Here it gets Python's value,
or raises PowerError where no compiled code could hold that.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, find_const, get_definition, guard
from numba.core.untyped_passes import IRProcessing
from numba.extending import overload

from farm.kernels.maths import raised

_EXACT = operator.add, operator.sub, operator.mul, operator.pow
_LARGEST_EXPONENT = 1024  # no double holds a greater power of a whole number
_INLINED = {"forceinline": True, "error_model": "numpy"}


class PowerError(ArithmeticError):
    """A power of two whole numbers is a fraction, or needs more than 64 bits."""


def _real_base(base: Any, exponent: Any) -> Any:
    """Stand for the base of a power in compiled code, where it becomes a float if both are whole numbers."""


def _checked_base(base: Any, exponent: Any) -> Any:
    """Stand for the base of a power in compiled code, which raises PowerError if the power would come out wrong."""


def _both_whole(base: Any, exponent: Any) -> bool:
    """Whether these are the types of two whole numbers. A base of 64 unsigned bits is meant to wrap, as in a hash."""
    return isinstance(base, types.Integer) and isinstance(exponent, types.Integer) and base != types.uint64


def _same_base(base: Any, exponent: Any) -> Any:
    return base


def _compile_real_base(base: Any, exponent: Any) -> Any:
    def real(base: Any, exponent: Any) -> Any:
        return float(base)

    return real if _both_whole(base, exponent) else _same_base


def _compile_checked_base(base: Any, exponent: Any) -> Any:
    def checked(base: Any, exponent: Any) -> Any:
        if abs(base) != 1 and (exponent < 0 or abs(float(base)) ** exponent >= 2.0**63):
            raise PowerError(
                "a power of whole numbers is a fraction or too large: make its base a float, as in 10.0**n"
            )
        return base

    return checked if _both_whole(base, exponent) else _same_base


overload(_real_base, jit_options=_INLINED)(_compile_real_base)
overload(_checked_base, jit_options=_INLINED)(_compile_checked_base)


def _known_value(function: Any, value: Any) -> int | float | None:
    """Work out, as Python would, an expression of numba's IR that is made of constant whole numbers alone."""
    value = guard(get_definition, function, value) if isinstance(value, ir.Var) else value
    if isinstance(value, ir.Const | ir.Global | ir.FreeVar):
        return int(value.value) if isinstance(value.value, int | np.signedinteger) else None
    if isinstance(value, ir.Expr) and value.op == "unary" and value.fn is operator.neg:
        inner = _known_value(function, value.value)
        return None if inner is None else -inner
    if isinstance(value, ir.Expr) and value.op == "binop" and value.fn in _EXACT:
        left, right = _known_value(function, value.lhs), _known_value(function, value.rhs)
        if not (isinstance(left, int) and isinstance(right, int)):
            return None
        if value.fn is not operator.pow or (left and abs(right) <= _LARGEST_EXPONENT):
            result: int | float = value.fn(left, right)
            return result if abs(result) < 2**1023 else None
    return None


def _power_operands(function: Any, value: Any) -> tuple[Any, Any] | None:
    """Return the base and the exponent, if this expression of numba's IR is a `**`, a `**=` or a call of pow."""
    if not isinstance(value, ir.Expr):
        return None
    if value.op in ("binop", "inplace_binop") and value.fn in (operator.pow, operator.ipow):
        return value.lhs, value.rhs
    if value.op == "call" and len(value.args) == 2 and guard(find_const, function, value.func) is pow:
        return value.args[0], value.args[1]
    return None


def _call_of(callee: Any, arguments: tuple[Any, ...], block: Any, body: list[Any], place: Any) -> Any:
    """Make the IR of a call. The statement that names the callee is added to `body`."""
    name = block.scope.redefine("$callee", place)
    body.append(ir.Assign(ir.Global(callee.__name__, callee, place), name, place))
    return ir.Expr.call(name, arguments, (), place)


class _PowersPass(FunctionPass):  # type: ignore[misc]
    vectorised = False
    """Whether the code runs on lanes. There a power of floats is ours too, since the C library's does not vectorise."""

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def _rewritten(self, function: Any, statement: Any, block: Any, body: list[Any]) -> Any:
        """Return what takes the place of a statement's value, after adding to `body` what must come before it."""
        value, place = statement.value, statement.loc
        operands, known = _power_operands(function, value), _known_value(function, value)
        if known is not None and isinstance(value, ir.Expr) and (operands or not -(2**63) <= known < 2**63):
            return ir.Const(known if -(2**63) <= known < 2**64 else float(known), place)
        if not operands:
            return value
        (base, exponent), whole = operands, _known_value(function, operands[1])
        # An exception would keep lanes from vectorising. Where a float will not do, they just fail to compile.
        wrapper = _real_base if (self.vectorised if whole is None else whole < 0) else _checked_base
        wrapped = block.scope.redefine("$base", place)
        body.append(ir.Assign(_call_of(wrapper, (base, exponent), block, body, place), wrapped, place))
        if value.op == "call":
            return ir.Expr.call(value.func, (wrapped, exponent), (), place)
        if value.op == "inplace_binop":
            return ir.Expr.inplace_binop(value.fn, value.immutable_fn, wrapped, exponent, place)
        # numba does better with a whole power that it knows, and LLVM with a square or a square root.
        power = guard(find_const, function, exponent)
        if self.vectorised and not (isinstance(power, int) or (isinstance(power, float) and power in (-1, 0.5, 1, 2))):
            return _call_of(raised, (wrapped, exponent), block, body, place)
        return ir.Expr.binop(value.fn, wrapped, exponent, place)

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        function._definitions = build_definitions(function.blocks)
        for block in function.blocks.values():
            body: list[Any] = []
            for statement in block.body:
                if isinstance(statement, ir.Assign):
                    statement.value = self._rewritten(function, statement, block, body)
                body.append(statement)
            block.body = body
        function._definitions = build_definitions(function.blocks)
        return True


def _compiler(name: str, vectorised: bool) -> type:
    """Make a `pipeline_class` for numba that has the pass."""
    own_pass = type(name, (_PowersPass,), {"_name": name, "vectorised": vectorised})
    register_pass(mutates_CFG=False, analysis_only=False)(own_pass)

    def define_pipelines(self: Any) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(own_pass, IRProcessing)
        passes.finalize()
        return [passes]

    return type(name, (CompilerBase,), {"define_pipelines": define_pipelines})


SERIAL_COMPILER, LANES_COMPILER = _compiler("farm_serial_powers", False), _compiler("farm_lanes_powers", True)
