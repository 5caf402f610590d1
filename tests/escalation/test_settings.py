"""Reading the steps from flags, the environment and the settings file."""

import sys

import pytest

from streamer.config.escalation import parse_steps
from streamer.config.users import make_user
from streamer.service.escalation.sender import ACTOR
from tests.writers import run

STEPS = ["60@4 West=https://a.example/x?k=1", "120=json://b.example/?to=c,d", "120.5=http://e/"]


@pytest.fixture
def started(monkeypatch):
    """The settings with which the service would have started. The log goes to standard error."""
    configs = []
    monkeypatch.setattr("streamer.cli.service.running.run_service", configs.append)
    monkeypatch.setattr("streamer.cli.service.serve.set_up_logging", lambda _: None)
    return configs


def test_flags_the_environment_and_the_file_give_the_same_steps(started, tmp_path):
    (path := tmp_path / "settings.toml").write_text(f"[serve]\nescalate = {STEPS}")
    run("serve", "--config", path)
    run("serve", *(f"--escalate={step}" for step in STEPS))
    run("serve", "--escalate", ", ".join(STEPS))
    run("serve", env={"STREAMER_ESCALATE": "\n".join(STEPS)})
    assert len(started) == 4
    for config in started:
        assert [(s.number, s.after_s, s.ward, s.url) for s in config.escalation.steps] == [
            (1, 60, "4 West", "https://a.example/x?k=1"),
            (2, 120, None, "json://b.example/?to=c,d"),
            (3, 120.5, None, "http://e/"),
        ]
        assert "example" not in repr(config)
        assert "traffic to step 3 of --escalate is not encrypted" in config.warnings()


def test_a_step_is_for_its_ward_or_for_all():
    west, east, everyone = parse_steps("90@West=http://a 30@East=http://b 90=http://c")
    assert [west.covers(ward) for ward in ("WEST", "East", None)] == [True, False, False]
    assert east.covers("East") and everyone.covers("East") and everyone.covers(None)


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ("https://a/secret", "from step 1 on"),
        ("2m=https://a/secret", "from step 1 on"),
        ("-1=https://a/secret", "from step 1 on"),
        ("1@ =https://a/secret", "from step 1 on"),
        ("1=https://a/secret,https://b/secret", "from step 1 on"),
        ("1=https://a/secret,5m=https://b/secret", "from step 1 on"),
        ("1=https://a/secret,2=b/secret", "from step 1 on"),
        ("9=https://a/secret,2@CCU=https://b/secret", "step 2 of --escalate would come before"),
        ("1=https://a:port/secret", "step 1 of --escalate must be a URL"),
        ("1=https://a,2=nonesuch://secret", "does not understand the URL in step 2"),
        ("1=tgram://secret", "does not understand the URL in step 1"),
    ],
)
def test_a_bad_step_is_named_without_its_url(started, caplog, steps, cause):
    output = run("serve", f"--escalate={steps}", status=2).output + caplog.text
    assert cause in output and "secret" not in output


def test_a_settings_file_s_error_quotes_no_url(tmp_path):
    (path := tmp_path / "s.toml").write_text('escalate = """1=http://a/secret\n2=http://b"""')
    output = run("serve", "--config", path, status=2).output
    assert "line break" in output and "secret" not in output


def test_only_other_schemes_need_apprise(started, caplog, monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    run("serve", "--escalate", "1=https://a.example")
    run("serve", "--escalate", "1=json://a.example", status=2)
    assert "needs the 'apprise' extra" in caplog.text


def test_no_user_can_have_the_escalation_s_name():
    with pytest.raises(ValueError, match="name must be"):
        make_user(ACTOR.user, {"role": "nurse"})
