"""Everything in `released.toml` must still be there. Additions are welcome."""

import pkgutil
import tomllib
from pathlib import Path

from tests.surface import observe

RELEASED = tomllib.loads(Path(__file__).with_name("released.toml").read_text())


def missing(facts, *tables):
    """Return the released entries of these tables that are not among the observed facts."""
    return [
        f"[{table}] {heading}: {entry}"
        for table in tables
        for heading, entries in RELEASED[table].items()
        for entry in entries
        if entry not in facts.get(f"{table}: {heading}", ())
    ]


def test_the_documented_import_paths():
    for path in RELEASED["import"]["paths"]:
        pkgutil.resolve_name(path)


def test_the_python_api():
    facts = observe.python_api()
    assert missing(facts, "python") == []
    for name, required in RELEASED["required"].items():
        assert facts[f"required: {name}"] <= set(required), f"{name} needs a new argument"


def test_the_commands_and_their_options():
    assert missing(observe.command_lines(), "command") == []


def test_the_output_of_the_commands(tmp_path):
    assert missing(observe.command_outputs(tmp_path), "output") == []


def test_the_topics_routes_and_metrics_of_the_service(serve, connect):
    service = serve("--silent-after", 2, env={"STREAMER_TOKEN": observe.TOKEN}).wait_until_ready()
    facts = observe.running_service(service, connect(service.port))
    assert missing(facts, "topic", "message", "alerts", "route", "metric") == []


def test_an_addition_passes_and_a_removal_fails():
    facts = {f"message: {heading}": set(keys) for heading, keys in RELEASED["message"].items()}
    facts["message: result"].add("new_key")
    assert missing(facts, "message") == []
    facts["message: result"].remove("score")
    assert missing(facts, "message") == ["[message] result: score"]
