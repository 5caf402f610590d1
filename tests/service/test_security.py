"""TLS, accounts and access rules, with the files that `deploy` ships and makes."""

import json
import os
import ssl
import subprocess
from dataclasses import replace

import pytest

from streamer.config.credentials import Accounts
from streamer.protocol.addresses import Address, Broker
from streamer.service.config import ServiceConfig
from tests.brokers import BIN, ROOT, Neighbour, installed, wait_for
from tests.support import frames_of, simulated

DEPLOY = ROOT / "deploy"
FRAMES = frames_of(simulated(10, 250), 250, 250, session="intruder")


def make_secrets(folder, *names):
    installed("openssl"), installed("mosquitto_passwd")
    for arguments in (["init"], *(["add", name] for name in names)):
        environment = os.environ | {"SECRETS": str(folder)}
        subprocess.run([DEPLOY / "secrets.sh", *arguments], env=environment, check=True)
    return folder


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    folder = make_secrets(tmp_path_factory.mktemp("secrets"), "bed-1", "bed-2")
    request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -CA ca.crt"
    request += " -CAkey ca.key -subj /CN=streamer -keyout client.key -out client.crt"
    subprocess.run(request.split(), cwd=folder, check=True)
    return folder


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    return make_secrets(tmp_path_factory.mktemp("foreign"))


def start_with_tls(mosquitto, secrets, certificates=False):
    text = (DEPLOY / "mosquitto-tls.conf").read_text()
    for shipped, here in {
        "8883": "PORT 127.0.0.1",
        "/run/secrets": secrets,
        "/mosquitto/config": DEPLOY,
        "/mosquitto/data": mosquitto.config.parent,
        **({"#require_": "require_", "#use_": "use_"} if certificates else {}),
    }.items():
        text = text.replace(shipped, str(here))
    mosquitto.configure(text)
    return {"broker_port": mosquitto.start().port, "scheme": "mqtts"}


def password(secrets, name):
    return (secrets / f"{name}.password").read_text().strip()


def trusting(secrets):
    return ssl.create_default_context(cafile=secrets / "ca.crt")


def check_access(service, connect, secrets):
    """The gateway bed-2 tries all that is not its own, while bed-1 must lose nothing."""

    def log_in(name, **more):
        login = name, password(secrets, name)
        return connect(service.port, login=login, context=trusting(secrets), **more)

    operator, owner = log_in("operator"), log_in("bed-1", topics=["ecg/bed-1/errors"])
    own = {"ecg/bed-2/errors", "ecg/bed-2/receipts"}
    intruder = log_in("bed-2", topics=[*own, "ecg/bed-1/results", "ecg/bed-1/receipts", "ecg/#"])
    dropped = []  # a gateway that is cut off would send the same message again, for ever
    intruder.client.on_disconnect = lambda *_: dropped.append(True)
    owner.send("bed-1", "profile", {"patient": "Ada Lovelace"}, retain=True)
    with Neighbour(operator, "bed-1", gateway=owner):
        for device, channel, payload in (
            ("bed-1", "frames", FRAMES[0]),
            ("bed-1", "profile", {"patient": "another"}),
            ("bed-1", "commands", {"command": "discharge"}),
            ("bed-1", "alerts", {"kind": "forged"}),
            ("bed-1", "events", {"event": "symptom"}),
            ("bed-1", "receipts", {"kind": "forged"}),
            ("bed-2", "alerts", {"kind": "forged"}),
            ("bed-3", "frames", FRAMES[0]),
        ):
            intruder.post(device, channel, payload)
        operator.post("bed-1", "frames", FRAMES[0])
        intruder.stream("bed-2", FRAMES)
        intruder.send("bed-2", "frames", b"junk")
        assert operator.wait("bed-2", "results")[0]["session"] == "intruder"
        intruder.wait("bed-2", "errors")
        intruder.send("bed-2", "frames", replace(FRAMES[0], receipt=True))
        intruder.send("bed-2", "events", {"event": "symptom"})
        intruder.wait("bed-2", "receipts")
    assert {topic for topic, _ in intruder.messages} == own and not dropped
    assert [alert["kind"] for alert in operator.wait("bed-2", "alerts")] == ["symptom"]
    assert operator.got("bed-1", "receipts") == operator.got("bed-3") == []
    operator.send("bed-1", "commands", {"command": "discharge"})
    wait_for(lambda: operator.got("bed-1", "status")[-1]["latest"] is None, "the discharge")
    owner.close()  # an account has one connection, and this one would fight for it

    public = service.log.read_text() + service.get("/metrics")[1] + service.get("/readyz")[1]
    hidden = [password(secrets, name) for name in ("streamer", "operator", "bed-1")]
    assert not [text for text in ("Lovelace", "bed-", *hidden) if text in public]


def test_the_shipped_access_rules_keep_a_gateway_to_its_own_topics(
    mosquitto, serve, connect, secrets
):
    login = "--username", "streamer", "--password-file", secrets / "streamer.password"
    options = *login, "--ca-file", secrets / "ca.crt", "--log-format", "json"
    service = serve(*options, **start_with_tls(mosquitto, secrets)).wait_until_ready()
    check_access(service, connect, secrets)
    lines = [json.loads(line) for line in service.log.read_text().splitlines()]
    assert {"info", "warning"} == {line["level"] for line in lines}
    assert any(line["message"].startswith("subscribed at mqtts://") for line in lines)

    simulator = [BIN / "device-sim", "replay", "--broker", service.url, "--duration", "10"]
    simulator += ["--speed", "0", "--name", "bed", "--username", "bed-1"]
    simulator += ["--ca-file", secrets / "ca.crt"]
    windows = service.metric('ecg_windows_total{quality="ok"}')
    environment = os.environ | {"STREAMER_PASSWORD": password(secrets, "bed-1")}
    subprocess.run(simulator, env=environment, check=True, timeout=60)
    wait_for(lambda: service.metric('ecg_windows_total{quality="ok"}') > windows, "a window")


def test_the_embedded_broker_and_http_have_tls_accounts_and_a_token(
    serve, connect, secrets, tmp_path
):
    lines = {name: f'{name} = "{password(secrets, name)}"\n' for name in ("bed-1", "bed-2")}
    (tmp_path / "accounts.toml").write_text(
        f"[gateways]\n{''.join(lines.values())}"
        f'[operators]\noperator = "{password(secrets, "operator")}"\n'
    )
    tls = "--server-cert", secrets / "broker.crt", "--server-key", secrets / "broker.key"
    service = serve(
        *tls, "--accounts", tmp_path / "accounts.toml", env={"STREAMER_TOKEN": "sésame"}
    )
    service.context = trusting(secrets)
    check_access(service.wait_until_ready(), connect, secrets)
    for login in (None, ("bed-1", "guess"), ("_service", "")):
        with pytest.raises(ConnectionRefusedError, match="Not authorized"):
            connect(service.port, login=login, context=trusting(secrets))
    wait_for(lambda: "wrong user name or password" in service.log.read_text(), "the warning")

    token = "Bearer sésame".encode()
    for route in (
        "/api/devices",
        "/api/devices/bed-1",
        "/api/devices/bed-1/history",
        "/api/alerts",
    ):
        assert service.get(route, Authorization=token)[0] == 200
        for headers in ({}, {"Authorization": "Bearer guess"}, {"Authorization": token[7:]}):
            assert service.get(route, **headers)[0] == 401
    assert "sésame" not in service.log.read_text()


def test_a_wrong_authority_name_or_password_is_named(mosquitto, serve, secrets, foreign):
    where = start_with_tls(mosquitto, secrets)
    trust, port = ("--ca-file", secrets / "ca.crt"), mosquitto.port
    wrong = {"env": {"STREAMER_PASSWORD": "hunter2", "STREAMER_USERNAME": "streamer"}}
    cases = {
        "check the user name, the password": serve(*trust, **where, **wrong),
        "is not trusted (self-signed": serve("--ca-file", foreign / "ca.crt", **where),
        "is not trusted": serve(**where),
        # The same address, in a spelling that the certificate does not hold.
        "Hostname mismatch": serve(*trust, "--broker", f"mqtts://127.1:{port}", **where),
        "it may need mqtts://": serve(broker_port=port),
    }
    for cause, service in cases.items():
        service.wait_for_problem(cause)
        assert "hunter2" not in service.log.read_text()


def test_a_client_certificate_logs_in_and_a_wrong_one_is_named(mosquitto, serve, secrets, foreign):
    where = start_with_tls(mosquitto, secrets, certificates=True)
    trust = "--ca-file", secrets / "ca.crt"

    def start(stem):
        pair = "--cert-file", stem.with_suffix(".crt"), "--key-file", stem.with_suffix(".key")
        return serve(*trust, *pair, **where)

    for service in (serve(*trust, **where), start(foreign / "broker")):
        service.wait_for_problem("client certificate")
    start(secrets / "client").wait_until_ready()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--cert-file {own}/client.crt --key-file {own}/broker.key", "do not belong together"),
        ("--cert-file {own}/token", "PEM format"),
        ("--ca-file {own}/token", "holds no certificate"),
        ("--username a --password-file {own}/missing", "No such file"),
        ("--password-file {own}/token", "needs --username"),
    ],
)
def test_unusable_credentials_stop_it_at_once(serve, secrets, arguments, cause):
    service = serve(*arguments.format(own=secrets).split(), broker_port=1, scheme="mqtts")
    assert service.process.wait(60) == 2
    assert cause in service.log.read_text()


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "ward.example"])
def test_an_address_beyond_loopback_needs_credentials_or_consent(host):
    """Only the settings are made: nothing listens."""
    address, accounts = Address(host, 1), Accounts({"a": "b"}, {})
    for name, option, credential in (
        ("listen", "--accounts", {"accounts": accounts}),
        ("http", "--token-file", {"token": "t"}),
    ):
        with pytest.raises(ValueError, match=f"{option}.*--allow-anonymous"):
            ServiceConfig(**{name: address})
        for consent in (credential, {"allow_anonymous": True}):
            warnings = ServiceConfig(**{name: address}, **consent).warnings()
            assert f"traffic on {address} is not encrypted" in warnings
    assert ServiceConfig(listen=address, broker=Broker.parse("mqtt://localhost")).broker
