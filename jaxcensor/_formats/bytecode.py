"""What a function's code says, without its layout, its comments, its place in a file or the names of its variables."""

import dataclasses
import dis
import inspect
import types
from collections.abc import Iterator
from typing import Any

# These follow from the layout of the source, or from the alphabetical order of variables.
_INERT = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "MAKE_CELL", "LOAD_CLOSURE"}
_VARIABLE = {*dis.haslocal, *dis.hasfree}
_JUMP = {*dis.hasjrel, *dis.hasjabs}


@dataclasses.dataclass(frozen=True)
class Step:
    """One instruction.

    Attributes:
        operand: A constant, a name, the number of a variable or of a step, or the steps of an inner function.
        reads: Where a value from outside comes from: ``("global", name)`` or ``("closure", name)``.
    """

    action: str
    operand: Any
    reads: tuple[str, str] | None = None


def steps_of(code: types.CodeType) -> list[Step]:
    """The instructions of a function, each followed by those of any inner function that it defines."""
    return list(_steps(code, {name: ("closure", name) for name in code.co_freevars}, {}))


def _argument_names(code: types.CodeType) -> tuple[str, ...]:
    """The names of the arguments, in order."""
    starred = bool(code.co_flags & inspect.CO_VARARGS) + bool(code.co_flags & inspect.CO_VARKEYWORDS)
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + starred]


def _steps(code: types.CodeType, outer: dict[str, Any], numbers: dict[Any, int]) -> Iterator[Step]:
    """Variables are numbered as they first appear. ``outer`` says which variable each free name is."""
    scope = object()
    variable = lambda name: outer[name] if name in code.co_freevars else (scope, name)
    number = lambda name: numbers.setdefault(variable(name), len(numbers))
    kept = [one for one in dis.get_instructions(code) if one.opname not in _INERT]
    flags = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    yield Step("ARGUMENTS", _argument_names(code))
    yield Step("BEGIN", (code.co_argcount, flags, code.co_exceptiontable, *map(number, _argument_names(code))))
    for one in kept:
        operand = code.co_consts[one.arg or 0] if one.opcode in dis.hasconst else one.argval
        if isinstance(operand, types.CodeType):
            yield from _steps(operand, {name: variable(name) for name in operand.co_freevars}, numbers)
        elif one.opcode in _VARIABLE:
            names = operand if isinstance(operand, tuple) else (operand,)
            source: Any = variable(names[0])
            yield Step(one.opname, tuple(map(number, names)), source if source[0] == "closure" else None)
        elif one.opcode in _JUMP:
            yield Step(one.opname, sum(other.offset < operand for other in kept))
        elif one.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield Step(one.opname, operand, ("global", operand))
        else:
            # Which of the two loads a call gets depends on whether the same file or cell imported the module.
            action = one.opname.replace("LOAD_METHOD", "LOAD_ATTR")
            yield Step(action, one.arg if one.opname in ("FORMAT_VALUE", "CONVERT_VALUE") else operand)
    yield Step("END", None)
