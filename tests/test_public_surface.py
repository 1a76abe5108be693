"""Programs written against a release must keep working. Run this module to pin what is new."""

import dataclasses
import inspect
from pathlib import Path

import typer

import tbjax
from tbjax.cli import app

PINNED = Path(__file__).with_name("public_surface.txt")


def signature(name, function):
    yield name
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name not in ("self", "cls"):
            place = (
                f"at {position}"
                if parameter.kind == parameter.POSITIONAL_OR_KEYWORD
                else parameter.kind.description
            )
            plain = isinstance(parameter.default, bool | int | float | str | range | None)
            default = (
                "required"
                if parameter.default is parameter.empty
                else repr(parameter.default)
                if plain
                else "optional"
            )
            yield f"{name}({parameter.name}) {place}, {default}"


def names(module):
    for name in module.__all__:
        thing, full = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(thing):
            yield from names(thing)
        elif inspect.isclass(thing):
            built_by_users = dataclasses.is_dataclass(thing) or thing in (
                tbjax.Compartment,
                tbjax.Named,
            )
            yield from signature(full, thing) if built_by_users else [full]
            yield from (
                f"{full}.{member}"
                for member in list(vars(thing))
                if member[0] != "_" and member not in getattr(thing, "__annotations__", {})
            )
        else:
            yield from signature(full, thing)


def flags(command, words):
    for parameter in command.params:
        yield from (f"{words} {flag}" for flag in parameter.opts if flag.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{words} {name}")


def surface():
    return {*names(tbjax), *flags(typer.main.get_command(app), "tbjax")}


def test_the_public_surface_is_the_pinned_one():
    assert surface() == set(PINNED.read_text().splitlines())


if __name__ == "__main__":
    earlier = set(PINNED.read_text().splitlines()) if PINNED.exists() else set()
    PINNED.write_text("\n".join(sorted(earlier | surface())) + "\n")
