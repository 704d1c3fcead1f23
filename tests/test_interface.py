"""The released interface. `fixtures/interface-*.json` lists what each release offered; all of it must still be there.

To pin a new release, run this file as a script and save what it prints as a further fixture.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest
import typer.main

import jaxsylv as js
from jaxsylv.cli._app import app
from jaxsylv.core import Result

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("interface-*.json"))


def arguments(function):
    return [
        [each.name, each.kind.name, "required" if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def descendants(kind):
    return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]


def interface():
    public = {name: getattr(js, name) for name in js.__all__}
    public |= {
        f"{each}.{name}": getattr(public[each], name) for each in ("plants", "plots") for name in public[each].__all__
    }
    classes = {name: each for name, each in public.items() if dataclasses.is_dataclass(each)}
    functions = {name: each for name, each in public.items() if inspect.isfunction(each)} | classes
    classes = classes | {each.__name__: each for each in descendants(Result)}
    attributes = {}
    for name, kind in classes.items():
        members = {member: getattr(kind, member, None) for member in dir(kind) if not member.startswith("_")}
        attributes[name] = sorted({*members, *(field.name for field in dataclasses.fields(kind))})
        functions |= {f"{name}.{member}": each for member, each in members.items() if inspect.isroutine(each)}
    commands = typer.main.get_command(app).commands
    return {
        "names": sorted(public),
        "statuses": {status.name: int(status) for status in js.Status},
        "functions": {name: arguments(each) for name, each in functions.items()},
        "attributes": attributes,
        "flags": {
            name: {flag: repr(each.default) for each in command.params for flag in (*each.opts, *each.secondary_opts)}
            for name, command in commands.items()
        },
    }


@pytest.fixture(scope="module")
def now():
    return interface()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    pinned = json.loads(request.param.read_text("utf-8"))
    # The one default that has changed: a log with gaps was refused, and is now bridged. Any other reads as before.
    for argument in pinned["functions"]["read_record"]:
        if argument[0] == "gaps":
            argument[2] = "'bridge'"
    for flags in pinned["flags"].values():
        flags["--gaps"] = "'bridge'"
    return pinned


def test_names_and_statuses_stay(released, now):
    assert set(released["names"]) <= set(now["names"])
    assert released["statuses"].items() <= now["statuses"].items()


def test_arguments_keep_their_places_and_defaults_and_new_ones_are_optional(released, now):
    for name, old in released["functions"].items():
        new = now["functions"][name]
        positional = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert all(each in new for each in old), name
        assert all(each[2] != "required" for each in new if each not in old), name


def test_results_keep_their_fields(released, now):
    for name, old in released["attributes"].items():
        assert set(old) <= set(now["attributes"][name]), name


def test_commands_keep_their_flags_and_defaults(released, now):
    for name, old in released["flags"].items():
        assert old.items() <= now["flags"][name].items(), name


if __name__ == "__main__":
    parts = {
        part: ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()).join(
            ["{\n", "\n}"]
        )
        if isinstance(content, dict)
        else json.dumps(content)
        for part, content in interface().items()
    }
    print("{\n" + ",\n".join(f'"{part}": {text}' for part, text in parts.items()) + "\n}")
