"""The interface of eea58a3, as that commit listed it, is still there, and its program uses all of it."""

import ast
import json
from collections import defaultdict
from pathlib import Path

import pytest
from releases import interface
from releases import test_program_eea58a3 as program

RELEASED = json.loads((Path(__file__).parent / "eea58a3" / "interface.json").read_text())
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def missing(released, present):
    """Returns what the released lists have and the present ones lack, as "owner: item"."""
    return [
        f"{owner}: {item}"
        for owner, items in released.items()
        for item in items
        if item not in present.get(owner, ())
    ]


def positional(parameters):
    return [parameter for parameter in parameters if parameter.split()[1].startswith("POSITIONAL")]


def is_required(parameter):
    _, kind, *default = parameter.split()
    return not default and kind not in VARIADIC


def test_every_released_name_signature_attribute_and_flag_is_still_there():
    today = interface.listing()
    assert set(RELEASED["names"]) <= set(today["names"])
    for part in ("signatures", "members", "flags"):
        assert missing(RELEASED[part], today[part]) == []
    for name, released in RELEASED["signatures"].items():
        parameters = today["signatures"][name]
        assert positional(parameters)[: len(positional(released))] == positional(released), name
        assert [new for new in parameters if new not in released and is_required(new)] == [], name


def value_of(node):
    """Evaluates an expression of the program that depends on its constants alone."""
    return eval(ast.unparse(node), vars(program))


def owner_of(node):
    """Returns "physmle", or the class that a variable is named after: `model_info` holds a `ModelInfo`."""
    owners = {owner.lower(): owner for owner in ["physmle", *RELEASED["members"]]}
    return owners.get(node.id.replace("_", "")) if isinstance(node, ast.Name) else None


def keywords_of(call):
    names = set()
    for keyword in call.keywords:
        names |= {keyword.arg} if keyword.arg else set(value_of(keyword.value))
    return names


@pytest.fixture(scope="module")
def nodes():
    return list(ast.walk(ast.parse(Path(program.__file__).read_text())))


def plugin_members():
    """Yields the base class, the name and the value of everything that the program's plugins define."""
    for plugin in vars(program).values():
        if isinstance(plugin, type) and plugin.__module__ == program.__name__:
            for name, member in vars(plugin).items():
                yield plugin.__base__.__name__, name, member


def test_the_program_uses_every_name_and_attribute(nodes):
    used = defaultdict(set)
    for node in nodes:
        if isinstance(node, ast.Attribute):
            used[owner_of(node.value)].add(node.attr)
    for base, name, _ in plugin_members():
        used[base].add(name)
    assert missing({"physmle": RELEASED["names"]} | RELEASED["members"], used) == []


def test_the_program_passes_every_keyword(nodes):
    passed = defaultdict(set)
    for node in nodes:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            owner = owner_of(node.func.value)
            if owner:
                passed[f"{owner}.{node.func.attr}".removeprefix("physmle.")] |= keywords_of(node)
    for base, name, member in plugin_members():
        if callable(member):
            passed[f"{base}.{name}"] |= {
                parameter.split()[0] for parameter in interface.parameters_of(member)
            }
    keywords = {
        name: [parameter.split()[0] for parameter in parameters if parameter.split()[1] not in VARIADIC]
        for name, parameters in RELEASED["signatures"].items()
    }
    assert missing(keywords, passed) == []


def test_the_program_gives_every_flag(nodes):
    # The listing is read from each command's --help.
    given = {command: {"--help"} for command in RELEASED["flags"]}
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "succeeds":
            words = value_of(node.args[0]).split()
            command = "" if words[0].startswith("-") else words[0]
            given[command] |= {word.partition("=")[0] for word in words}
    assert missing(RELEASED["flags"], given) == []
