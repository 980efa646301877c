"""Compiles a function with our own power in place of `**`. An operator has no name that could be replaced."""

import operator
from typing import Any

import numba
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, find_const, guard
from numba.core.untyped_passes import IRProcessing

from farm.kernels.maths import raised


def _needs_ours(function: Any, statement: Any) -> bool:
    """numba does better with a whole power that it knows, and LLVM with a square or a square root."""
    value = getattr(statement, "value", None)
    if not (isinstance(value, ir.Expr) and value.op == "binop" and value.fn is operator.pow):
        return False
    power = guard(find_const, function, value.rhs)
    return not (isinstance(power, int) or (isinstance(power, float) and power in (-1, 0.5, 1, 2)))


@register_pass(mutates_CFG=False, analysis_only=False)
class _OurPowers(FunctionPass):  # type: ignore[misc]
    _name = "farm_our_powers"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        for block in state.func_ir.blocks.values():
            body = []
            for statement in block.body:
                if _needs_ours(state.func_ir, statement):
                    power, place = statement.value, statement.loc
                    name = block.scope.redefine("$raised", place)
                    body.append(ir.Assign(ir.Global("raised", raised, place), name, place))
                    statement.value = ir.Expr.call(name, (power.lhs, power.rhs), (), place)
                body.append(statement)
            block.body = body
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


class _Compiler(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_OurPowers, IRProcessing)
        passes.finalize()
        return [passes]


def with_our_powers(function: Any) -> Any:
    """As `inline` does."""
    return numba.njit(nogil=True, error_model="numpy", forceinline=True, pipeline_class=_Compiler)(function)
