"""A digest of any value, with the code of the user's functions and classes in it and all that this code reads.

It holds no address, so it is the same in a new process. It reads bytecode and not a jaxpr, because a trace shows only
the methods and branches that one call takes. So it differs between versions of Python, and not between those of JAX.
"""

import dataclasses
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcensor._formats.bytecode import Step, steps_of
from jaxcensor._formats.libraries import library_name, library_of

_ATOMS = (type(None), type(...), bool, int, float, complex, str, bytes)
# Wrappers that change no result, and whose own state is a cache.
_TRANSPARENT = (type(jax.jit(abs)), type(functools.cache(abs)), staticmethod, classmethod)
_HEAP_TYPE = 1 << 9
# What Python notes on a class, a module or a wrapper: names, places, documentation and caches.
_BOOKKEEPING = {"_abc_impl"} | {
    f"__{name}__"
    for names in (
        "name qualname module package doc file path cached spec loader builtins firstlineno dict weakref slotnames",
        "annotations annotate annotate_func annotations_cache orig_bases parameters type_params signature",
        "static_attributes abstractmethods dataclass_params warningregistry",
    )
    for name in names.split()
}


def fingerprint(value: Any) -> str:
    """The digest. A value that holds something unreadable, such as an open file, raises ``ValueError``.

    >>> fingerprint(lambda x: 2 * x) == fingerprint(lambda y: 2 * y) != fingerprint(lambda x: 3 * x)
    True
    """
    reader = _Reader()
    try:
        return _hashed([reader.digest(value), reader.arguments_passed_by_name()])
    except RecursionError:
        raise ValueError("it reads objects that are nested too deeply") from None


def _hashed(parts: Any) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


class _Reader:
    """One walk over everything that a value holds."""

    def __init__(self) -> None:
        # Each value is kept beside its digest, so that no other takes its id.
        self._seen: dict[int, tuple[Any, str]] = {}
        self._depth = 0
        self._arguments: list[tuple[str, ...]] = []
        self._keywords: set[str] = set()
        self._unpacks = False

    def digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            return ascii(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"cycle {self._depth}"
            self._depth += 1
            self._seen[id(value)] = value, _hashed(self._contents(value))
            self._depth -= 1
        return self._seen[id(value)][1]

    def arguments_passed_by_name(self) -> list[list[tuple[int, str]]]:
        """An argument's name matters only if some call can use it."""
        matters = lambda name: self._unpacks or name in self._keywords
        return [[(place, name) for place, name in enumerate(names) if matters(name)] for names in self._arguments]

    def _each(self, *values: Any) -> list[str]:
        return [self.digest(value) for value in values]

    def _contents(self, value: Any) -> Any:
        kind = type(value)
        if kind in (tuple, list):
            return kind.__name__, self._each(*value)
        if kind in (set, frozenset):
            return "set", sorted(map(fingerprint, value))
        if kind in (dict, types.MappingProxyType):
            return "dict", [self._each(*item) for item in value.items()]
        if kind is np.ndarray or isinstance(value, np.generic | jax.Array):
            return self._array(value)
        if isinstance(value, types.ModuleType):
            library = library_of(value.__name__)
            return (library, value.__name__) if library else self._members(vars(value))
        if callable(value) and (name := library_name(value)):
            return name
        if isinstance(value, type):
            if not value.__flags__ & _HEAP_TYPE:
                return value.__module__, value.__qualname__
            return "class", value.__name__, self._each(*value.__bases__), self._members(vars(value))
        if isinstance(value, types.FunctionType):
            return self._function(value)
        return self._object(value)

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return str(value.dtype), self._array(jax.random.key_data(value))
        array = np.asarray(value)
        content = self.digest(array.tolist()) if array.dtype.hasobject else hashlib.sha256(array.tobytes()).hexdigest()
        return str(array.dtype), array.shape, content

    def _members(self, members: Any) -> Any:
        return [(name, self.digest(members[name])) for name in sorted(members) if name not in _BOOKKEEPING]

    def _object(self, value: Any) -> Any:
        kind = type(value)
        if kind in _TRANSPARENT:
            return kind.__name__, self.digest(value.__wrapped__)
        if kind is types.MethodType:
            return "method", self._each(value.__func__, value.__self__)
        if kind is property:
            return "property", self._each(value.fget, value.fset)
        if kind is functools.cached_property:
            return "property", self.digest(value.func)
        if kind is dataclasses.Field:
            return "field", self.digest(value.metadata)
        if isinstance(value, functools.partial):
            self._keywords |= set(value.keywords)
            return "partial", self._each(kind, value.func, value.args, value.keywords)
        try:
            # The recipe that pickle would follow, which also shows state that is in no attribute. Nothing is pickled.
            recipe: str | tuple[Any, ...] = value.__reduce_ex__(4)
        except Exception:  # A class may refuse in any way.
            raise ValueError(f"it reads a {kind.__module__}.{kind.__qualname__}, whose state cannot be read") from None
        if isinstance(recipe, str):
            owner = getattr(value, "__module__", None)
            return recipe, self._each(kind, owner), self._members(getattr(value, "__dict__", {}))
        build, arguments, state, *rest = [*recipe, None]
        if isinstance(state, dict) and all(isinstance(name, str) for name in state):
            state = self._members({name: part for name, part in state.items() if not _is_cached(kind, name)})
        items = [list(part) if isinstance(part, Iterator) else part for part in rest]
        return "object", self._each(kind, build, arguments, state or None, *items)

    def _function(self, function: types.FunctionType) -> Any:
        code, module = function.__code__, function.__globals__.get("__name__")
        cells = dict(zip(code.co_freevars, map(_in_cell, function.__closure__ or ()), strict=True))
        defaults = self._each(function.__defaults__, function.__kwdefaults__)
        if (library := library_of(module)) and vars(sys.modules[str(module)]) is function.__globals__:
            # What a library made of the user's function or numbers, as jax.vmap does.
            return library, module, code.co_qualname, defaults, self._members(cells)
        sources = {"global": function.__builtins__ | function.__globals__, "closure": cells}  # type: ignore[attr-defined]
        return "function", defaults, self._members(vars(function)), list(self._body(steps_of(code), sources))

    def _body(self, steps: list[Step], sources: dict[str, dict[str, Any]]) -> Iterator[Any]:
        """Each step, with a value in place of the name of a global."""
        for place, step in enumerate(steps):
            if step.action == "ARGUMENTS":
                self._arguments.append(step.operand)
            elif step.reads and step.reads[1] in sources[step.reads[0]]:
                value = sources[step.reads[0]][step.reads[1]]
                # Of the user's own module, only what is read counts.
                for later in steps[place + 1 :]:
                    is_own = isinstance(value, types.ModuleType) and not library_of(value.__name__)
                    if not (is_own and later.action == "LOAD_ATTR" and hasattr(value, later.operand)):
                        break
                    value = getattr(value, later.operand)
                yield step.action, self.digest(value), None if step.action == "LOAD_GLOBAL" else step.operand
            elif step.action == "IMPORT_NAME":
                level, names = (earlier.operand for earlier in steps[place - 2 : place])
                try:
                    yield step.operand, self.digest(__import__(step.operand, sources["global"], None, names, level))
                except ImportError:
                    yield step.operand
            else:
                self._unpacks |= step.action == "CALL_FUNCTION_EX"
                if isinstance(step.operand, tuple):
                    self._keywords |= {name for name in step.operand if isinstance(name, str)}
                yield step.action, self.digest(step.operand)


def _in_cell(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return ...


def _is_cached(kind: type, name: str) -> bool:
    """Whether an attribute is there only because it has been asked for."""
    member = getattr(kind, name, None)
    return isinstance(member, functools.cached_property) or type(member).__name__ == "lazy_property"
