"""Compile a user's plain Python functions, with the helpers they call, and say why when numba cannot."""

import operator
import re
from types import CellType, FunctionType
from typing import Any

import numba
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, find_const, guard
from numba.core.untyped_passes import IRProcessing

from farm.errors import InputError
from farm.kernels.constants import frozen
from farm.kernels.maths import raised
from farm.kernels.native import inline
from farm.usercode.inspection import captured, is_users, names_in, place_of, takes_time


def _is_general_power(function: Any, statement: Any) -> bool:
    """Whether a statement of numba's IR is a `**` that our power should replace.

    numba does better with a whole power that it knows, and LLVM with a square or a square root.
    """
    value = getattr(statement, "value", None)
    if not (isinstance(value, ir.Expr) and value.op == "binop" and value.fn is operator.pow):
        return False
    power = guard(find_const, function, value.rhs)
    return not (isinstance(power, int) or (isinstance(power, float) and power in (-1, 0.5, 1, 2)))


@register_pass(mutates_CFG=False, analysis_only=False)
class _OurPowers(FunctionPass):  # type: ignore[misc]
    """A pass of numba's compiler that puts a call of `raised` in place of `**`, which has no name to replace."""

    _name = "farm_our_powers"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        for block in state.func_ir.blocks.values():
            body = []
            for statement in block.body:
                if _is_general_power(state.func_ir, statement):
                    power, place = statement.value, statement.loc
                    name = block.scope.redefine("$raised", place)
                    body.append(ir.Assign(ir.Global("raised", raised, place), name, place))
                    statement.value = ir.Expr.call(name, (power.lhs, power.rhs), (), place)
                body.append(statement)
            block.body = body
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


class _PowersCompiler(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_OurPowers, IRProcessing)
        passes.finalize()
        return [passes]


def _with_our_powers(function: Any) -> Any:
    """Compile a function as `inline` does, with our own power in place of `**`."""
    return numba.njit(nogil=True, error_model="numpy", forceinline=True, pipeline_class=_PowersCompiler)(function)


def jitted(value: Any, seen: dict[Any, Any] | None = None, stand_ins: dict[int, Any] | None = None) -> Any:
    """Compile a copy of a function, with the user's helpers that it calls, and freeze the constants that they read.

    `stand_ins` replace globals, by their identity.
    """
    function, known = getattr(value, "py_func", value), {} if seen is None else seen
    stand_ins = stand_ins or {}

    def for_numba(used: Any) -> Any:
        """Give what compiled code gets for a value that it reads: a stand-in, or a frozen or compiled copy."""
        if id(used) in stand_ins:
            return stand_ins[id(used)]
        if not isinstance(used, FunctionType):
            return frozen(used, for_numba)
        module = used.__module__ or ""
        own = is_users(used) or module == getattr(function, "__module__", None) or module.startswith("farm.")
        return jitted(used, known, stand_ins) if own else used

    if not isinstance(function, FunctionType):
        return frozen(value, for_numba)
    if function not in known:
        scope = dict(function.__globals__)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        defaults = tuple(map(for_numba, function.__defaults__ or ())) or None
        copy = FunctionType(function.__code__, scope, function.__name__, defaults, cells or None)
        known[function] = _with_our_powers(copy) if id(operator.pow) in stand_ins else inline(copy)
        scope.update({name: for_numba(scope[name]) for name in names_in(function.__code__) if name in scope})
        for name, used in captured(function).items():
            cells[function.__code__.co_freevars.index(name)].cell_contents = for_numba(used)
    return known[function]


def numba_reason(error: Exception) -> str:
    """Extract the telling line of a numba error, and the line of the user's file that it points to."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith("Failed in ")]
    place = re.search(r'File "([^"<]+)", line (\d+)', text)
    reason = " ".join(lines[:3]) if lines and lines[0].endswith(":") else lines[0] if lines else type(error).__name__
    reason = reason.removesuffix(" Raised from None")[:300].rstrip(". ")
    return f"{reason} ({place[1]}, line {place[2]})" if place else reason


class Uncompilable(InputError):
    """numba cannot compile a function for the lanes."""

    reason = ""


def compile_failure(functions: dict[str, Any], argument_types: tuple[Any, ...], error: Exception) -> Uncompilable:
    """Make the error for a kernel that failed to compile. Each function is tried alone, to name the one to blame."""
    culprit = "the model"
    for name, function in functions.items():
        if isinstance(getattr(function, "py_func", function), FunctionType) and "<formula>" not in place_of(function):
            try:
                jitted(function).compile((*argument_types, numba.float64) if takes_time(function) else argument_types)
            except Exception as own:
                culprit, error = f"{name.removesuffix('_at')}{place_of(function)}", own
                break
    reason = f"{culprit}: {numba_reason(error)}"
    failure = Uncompilable(
        f"numba cannot compile {reason}. Write it as a plain function of numbers, tuples, `math` and NumPy, or use "
        "farm.Stepper, which also runs plain Python."
    )
    failure.reason = reason
    return failure
