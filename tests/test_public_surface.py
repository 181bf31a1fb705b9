"""Programs keep working: every public name, argument, default and flag is as the snapshot has it.

After adding to the surface, run ``python -m tests.test_public_surface``. No line of the snapshot may ever go.
"""

import argparse
import dataclasses
import enum
import inspect
from pathlib import Path

import jaxcensor as jc
from jaxcensor._cli.main import COMMANDS, build_parser

SNAPSHOT = Path(__file__).with_name("public_surface.txt")


def exports(module=jc, prefix="jc"):
    for name in dir(module) if module is jc else module.__all__:
        value = getattr(module, name)
        yield from exports(value, f"{prefix}.{name}") if inspect.ismodule(value) else [(f"{prefix}.{name}", value)]


def arguments(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if not each.name.startswith("_") and each.name != "self":
            position = "keyword" if each.kind == each.KEYWORD_ONLY else place
            default = "MISSING" if each.default is dataclasses.MISSING else repr(each.default)
            yield f"{name}({position}: {each.name}{'' if each.default is each.empty else f'={default}'})"


def surface():
    for name, value in exports():
        if name.startswith("jc.typing."):
            yield name
        elif isinstance(value, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in value)
        elif inspect.isclass(value):
            yield from arguments(name, value) if dataclasses.is_dataclass(value) or value is jc.Parametric else [name]
            for kind in (base for base in value.__mro__ if base.__module__.startswith("jaxcensor")):
                for member in (member for member in vars(kind) if not member.startswith("_")):
                    found = getattr(value, member, None)
                    yield from (
                        arguments(f"{name}.{member}", found) if inspect.isfunction(found) else [f"{name}.{member}"]
                    )
        else:
            yield from arguments(name, value) if callable(value) else [name]
    for command in COMMANDS:
        (commands,) = (each for each in build_parser(command)._actions if isinstance(each, argparse._SubParsersAction))
        for action in commands.choices[command]._actions:
            yield f"jaxcensor {command} {'/'.join(action.option_strings) or action.metavar or action.dest}"


def test_the_surface_is_the_snapshot():
    now, before = set(surface()), set(SNAPSHOT.read_text().splitlines())
    assert not before - now, "released programs need these"
    assert not now - before, "public by accident, or not yet in the snapshot"


def test_a_star_import_leaves_the_standard_typing_alone():
    exec("import typing; from jaxcensor import *", names := {})
    assert names["typing"].__name__ == "typing"


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(sorted(set(surface()))) + "\n")
