"""The files in `deploy`, as far as they can be checked without a container engine."""

import json
import re
import subprocess
from urllib.parse import urlencode

import pytest
import typer

from streamer.cli import app
from tests.brokers import ROOT, Neighbour, fetch, free_port, installed, wait_for

DEPLOY = ROOT / "deploy"
RULES = (DEPLOY / "prometheus" / "rules.yml").read_text()
ALARMS = re.findall(r"alert: (\w+)", RULES)
PANELS = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


@pytest.fixture
def prometheus(tmp_path):
    """Return a function that starts it on a service, and returns one that calls its API."""
    program, port, processes = installed("prometheus"), free_port(), []

    def call(route, **parameters):
        status, text = fetch(f"http://127.0.0.1:{port}/api/v1/{route}?{urlencode(parameters)}")
        assert status == 200, text
        return json.loads(text)["data"]

    def start(service):
        text = (DEPLOY / "prometheus" / "prometheus.yml").read_text().replace(": 5s", ": 500ms")
        (tmp_path / "rules.yml").write_text(RULES)
        config = tmp_path / "prometheus.yml"
        config.write_text(text.replace("streamer:8080", f"127.0.0.1:{service.http}"))
        options = f"--config.file={config}", f"--web.listen-address=127.0.0.1:{port}"
        processes.append(subprocess.Popen([program, *options, f"--storage.tsdb.path={tmp_path}/d"]))
        wait_for(lambda: fetch(f"http://127.0.0.1:{port}/-/ready")[0] == 200, "Prometheus")
        return call

    yield start
    for process in processes:
        process.terminate()
        process.wait()


def test_prometheus_scrapes_all_that_the_rules_and_the_dashboard_use(
    mosquitto, serve, connect, prometheus, tmp_path
):
    where = {"broker_port": mosquitto.start().port, "env": {"STREAMER_TOKEN": "not for metrics"}}
    service = serve("--state", tmp_path / "state", **where)
    call = prometheus(service)

    def values(query):
        return [float(series["value"][1]) for series in call("query", query=query)["result"]]

    peer = connect(service.wait_until_ready().port)
    wait_for(lambda: values("ecg_ready") == [1], "a scrape")
    with Neighbour(peer):
        peer.send("bad", "frames", b"junk")
    wait_for(lambda: values('ecg_windows_total{quality="ok"}') == [5], "another scrape")
    selectors = set(re.findall(r"\becg_\w+(?:\{.*?\})?", RULES + " ".join(QUERIES)))
    assert len(selectors) > 15
    assert [selector for selector in selectors if not values(selector)] == []
    assert [q for q in QUERIES if not values(q.replace("$__rate_interval", "1m"))] == []

    def states():
        (group,) = call("rules")["groups"]
        return {rule["name"]: (rule["health"], rule["state"]) for rule in group["rules"]}

    wait_for(lambda: {health for health, _ in states().values()} == {"ok"}, "each rule to be run")
    assert list(states()) == ALARMS
    assert states()["EcgBrokerLost"] == ("ok", "inactive")
    mosquitto.stop()
    wait_for(lambda: states()["EcgBrokerLost"] == ("ok", "pending"), "the alarm")

    exposed = service.get("/metrics")[1]
    subprocess.run([installed("promtool"), "check", "metrics"], input=exposed.encode(), check=True)
    manual = (ROOT / "docs/guides/operations.md").read_text()
    names = re.findall(r"^# TYPE (ecg_\w+)(?<!_created) ", exposed, re.M)
    assert [name for name in names if f"`{name}" not in manual] == []


@pytest.mark.parametrize(
    "arguments",
    [
        "check config prometheus.yml",
        "check rules rules.yml",
        "test rules rules-test.yml rules-test-timing.yml",
    ],
)
def test_promtool_accepts(arguments):
    command = [installed("promtool"), *arguments.split()]
    subprocess.run(command, cwd=DEPLOY / "prometheus", check=True)


def test_each_alarm_is_tested_and_in_the_runbook():
    tests = (DEPLOY / "prometheus" / "rules-test.yml").read_text()
    runbook = (ROOT / "docs/guides/runbook.md").read_text()
    assert set(re.findall(r"\bEcg[A-Z]\w+", tests)) == set(ALARMS)
    assert set(re.findall(r"\bEcg[A-Z]\w+", runbook)) == set(ALARMS)


@pytest.mark.parametrize(
    "name", ["compose.yaml", "Dockerfile", "ecg-streamer.service", "kubernetes/streamer.yaml"]
)
def test_each_variable_is_an_option(name):
    options = typer.main.get_command(app).commands["serve"].params
    variables = set(re.findall(r"STREAMER_(\w+)", (DEPLOY / name).read_text()))
    assert variables and variables <= {option.name.upper() for option in options}
