import pytest

from streamer.config.credentials import describe_login, read_accounts, read_secret

ACCOUNTS = '[gateways]\nbed-1 = "sésame"\n"AA:01" = "b"\n[operators]\nnurse = "c"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_are_read_as_editors_save_them(tmp_path, encoding):
    path = tmp_path / "file"
    path.write_text(ACCOUNTS, encoding, newline="\r\n")
    accounts = read_accounts(path)
    assert accounts.gateways == {"bed-1": "sésame", "AA:01": "b"}
    assert accounts.operators == {"nurse": "c"}
    assert "sésame" not in repr(accounts)
    path.write_text("open sésame\n\n", encoding, newline="\r\n")
    assert read_secret(path, "STREAMER_TOKEN") == "open sésame"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "must hold only"),
        ('[gateway]\na = "hunter2"', "must hold only"),
        ("[gateways]\na = hunter2", r"not valid TOML \(at line 2"),
        ("[gateways]\na = 1234", "in quotes"),
        ('[gateways]\n_service = "hunter2"', "the name '_service'"),
        ('[gateways]\na = "hunter2"\n[operators]\na = "hunter2"', "both"),
    ],
)
def test_bad_accounts_are_explained_without_the_password(tmp_path, text, cause):
    (tmp_path / "accounts.toml").write_text(text)
    with pytest.raises(ValueError, match=cause) as refusal:
        read_accounts(tmp_path / "accounts.toml")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("text", ["", "hunter2\nhunter3"])
def test_a_secret_is_one_line(tmp_path, text):
    (tmp_path / "token").write_text(text)
    with pytest.raises(ValueError, match="its only line"):
        read_secret(tmp_path / "token", "STREAMER_TOKEN")


def test_a_file_wins_over_the_environment_and_that_over_the_url(tmp_path, monkeypatch):
    def password(path=None):
        return describe_login("mqtt://a:url@localhost", None, path, None, None).password

    assert password() == "url"
    monkeypatch.setenv("STREAMER_PASSWORD", "variable")
    (tmp_path / "password").write_text("file")
    assert (password(), password(tmp_path / "password")) == ("variable", "file")


def test_a_password_that_breaks_the_url_is_not_quoted():
    with pytest.raises(ValueError, match="%2F") as refusal:
        describe_login("mqtt://a:12/hunter2@localhost", None, None, None, None)
    assert "hunter2" not in str(refusal.value)
