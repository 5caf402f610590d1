"""The tags and fields of every `State` are a stored format, and must not change by accident."""

import importlib
import json
import pkgutil
import re
from typing import get_type_hints

import streamer
from streamer.state import FrozenState, State
from tests.brokers import ROOT

RECORDED = ROOT / "tests" / "fixtures" / "stored-states.json"


def describe(hint):
    """Return a field's type with tags for states, so that renaming a class changes nothing."""
    if isinstance(hint, type) and issubclass(hint, State | FrozenState):
        return hint.__struct_config__.tag
    if re.match(r"[\w.]*(ndarray|NDArray)", str(hint)):
        return "array"
    if hasattr(hint, "__args__"):
        name = getattr(getattr(hint, "__origin__", None), "__name__", "Union")
        return f"{name}[{', '.join(map(describe, hint.__args__))}]".replace("Optional", "Union")
    return getattr(hint, "__name__", "...")


def declared_states():
    for module in pkgutil.walk_packages(streamer.__path__, "streamer."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    states = [*State.__subclasses__(), *FrozenState.__subclasses__()]
    return [each for each in states if each.__module__.startswith("streamer.")]


def declared_fields():
    return {
        describe(state): {name: describe(hint) for name, hint in get_type_hints(state).items()}
        for state in sorted(declared_states(), key=describe)
    }


def test_each_state_has_a_tag_of_its_own_with_a_version():
    tags = [describe(state) for state in declared_states()]
    assert len(tags) == len(set(tags)) > 30
    assert [tag for tag in tags if not re.fullmatch(r"[a-z_]+/\d+", str(tag))] == []


def test_the_fields_are_those_on_record():
    """To change a state, give it a new version and an upgrade, and add that to the record."""
    recorded, declared = json.loads(RECORDED.read_text()), declared_fields()
    assert {tag: recorded.get(tag) for tag in declared} == declared
    assert recorded.keys() - declared.keys() <= streamer.state._UPGRADES.keys()
