"""`streamer user`, the file that it writes, and the limit on guesses."""

import pytest
from typer.testing import CliRunner

from streamer.cli import app
from streamer.config.users import Role, User, is_password, read_users
from streamer.web.access.throttle import Throttle


def user(path, *arguments, typed=None):
    return CliRunner().invoke(app, ["user", *map(str, arguments), "--users", str(path)], typed)


def test_users_are_added_replaced_and_removed_and_comments_stay(tmp_path):
    path, secret = tmp_path / "users.toml", tmp_path / "secret"
    secret.write_text("corréct horse battery\r\n", encoding="utf-16")
    assert user(path, "add", "A. Näme", "--role", "nurse", "--password-file", secret).exit_code == 0
    assert path.stat().st_mode & 0o777 == 0o600 and "horse" not in path.read_text()
    (ada,) = read_users(path).values()
    assert ada.password_hash.startswith("$argon2id$") and ada.wards is None
    assert is_password("corre\u0301ct horse battery", ada.password_hash)
    assert not is_password("correct horse battery", ada.password_hash)

    path.write_text("# Night shift\n" + path.read_text())
    path.chmod(0o640)
    wards = "--ward", "CCU", "--ward", '4 "West"'
    assert "weak" in user(path, "add", "bo", "--role", "viewer", *wards, typed="short\n").output
    assert "Replaced" in user(path, "add", "a. näme", "--role", "admin", "--no-password").output
    assert user(path, "list").output.splitlines() == [
        'bo: viewer, on CCU, 4 "West"',
        "a. näme: admin, on all wards, no password",
    ]
    assert path.read_text().startswith("# Night shift") and path.stat().st_mode & 0o777 == 0o640
    assert [user(path, "remove", name).exit_code for name in ("BO", "bo", "a. näme")] == [0, 2, 0]
    assert read_users(path) == {}


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["token", "--role", "admin"], "a meaning of its own"),
        (["unverified: Bo", "--role", "nurse"], "without a colon"),
        (["bo", "--role", "admin", "--ward", "CCU"], "on all wards"),
        (["bo", "--role", "nurse", "--ward", " "], "a list of names"),
        (["bo", "--role", "nurse"], "the password is empty"),
    ],
)
def test_a_user_who_cannot_be_added_is_refused_with_the_cause(tmp_path, arguments, cause):
    refusal = user(tmp_path / "users.toml", "add", *arguments, typed="\n")
    assert refusal.exit_code == 2 and cause in refusal.output
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "is empty"),
        ("format = 2", "has format 2"),
        ("[bo]\nrole = 'nurse'", "must hold only"),
        ("[users.bo]\nrole = 'nurse'\nward = ['CCU']", "can have only role, wards"),
        ("[users.b.o]\nrole = 'nurse'", "has a dot in quotes"),
        ("[users.bo]\nrole = 'nurse'\nwards = []", "Leave it out for all wards"),
        ("[users.bo]\nrole = 'doctor'", "one of viewer, nurse, admin"),
        ("[users.bo]\nrole = 'nurse'\npassword_hash = 'hunter2'", "is not one that"),
        ("[users.bo]\nrole = 'nurse'\n[users.Bo]\nrole = 'admin'", "there twice"),
        ("[users.bo]\npassword_hash = hunter2", r"not valid TOML \(at line 2"),
    ],
)
def test_a_wrong_file_is_refused_without_quoting_a_secret(tmp_path, text, cause):
    (path := tmp_path / "users.toml").write_text(text)
    with pytest.raises(ValueError, match=cause) as refusal:
        read_users(path)
    assert "hunter2" not in str(refusal.value)
    if text:
        assert user(path, "add", "al", "--role", "admin", "--no-password").exit_code == 2
        assert path.read_text() == text


def test_wards_are_compared_as_people_type_them():
    limited = User("bo", Role.nurse, ("4 West",))
    assert [limited.sees(ward) for ward in ("4  WEST", "4 East", None)] == [True, False, False]
    assert User("al", Role.viewer).sees(None)


def test_one_guesser_is_slowed_and_does_not_lock_the_user_out():
    throttle = Throttle()
    allowed = [at for at in range(3600) if not throttle.take("bo", "guesser", at)]
    assert allowed[:6] == [0, 1, 2, 3, 4, 60] and len(allowed) == 64
    assert throttle.take("bo", "ward", 3599) == throttle.take("al", "guesser", 3599) == 0


def test_guesses_from_many_addresses_or_at_many_names_are_limited_too():
    throttle = Throttle()
    assert sum(not throttle.take("bo", f"address {n}", 0) for n in range(500)) == 50
    assert sum(not throttle.take(f"name {n}", "guesser", 0) for n in range(500)) == 100
    for _ in range(500):
        assert throttle.take("al", "ward", 0) == 0
        throttle.give_back("al", "ward")
