"""`streamer download`, from a server on loopback with PhysioNet's layout."""

import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.brokers import free_port
from tests.writers import run

FILES = {"table.csv": b"a,b\n", "records500/00 1.dat": bytes(999), "records100/1.dat": b"unused"}
NO_PROXY = {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}


class Mirror:
    def __init__(self, root):
        self.folder, self.asked = root / "ptb-xl" / "1.0.3", []
        for name, content in FILES.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(content)
        self.index = self.folder / "SHA256SUMS.txt"
        self.index.write_text(
            "".join(f"{hashlib.sha256(data).hexdigest()} {name}\n" for name, data in FILES.items())
        )
        asked = self.asked

        class Handler(SimpleHTTPRequestHandler):
            def log_message(self, *_):
                asked.append(self.path.rpartition("/")[2])

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=root))
        threading.Thread(target=self.server.serve_forever, args=[0.01]).start()

    def download(self, out, status=0):
        url = f"http://127.0.0.1:{self.server.server_port}/"
        return run("download", "ptbxl", "--out", out, "--url", url, status=status, env=NO_PROXY)


@pytest.fixture
def mirror(tmp_path):
    served = Mirror(tmp_path / "mirror")
    yield served
    served.server.shutdown()
    served.server.server_close()


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_second_run_fetches_only_what_is_missing_or_damaged(mirror, tmp_path):
    wanted = {name: FILES[name] for name in ("table.csv", "records500/00 1.dat")}
    assert "downloaded 2" in mirror.download(tmp_path / "out").stdout
    assert contents(tmp_path / "out" / "ptbxl") == wanted
    (tmp_path / "out" / "ptbxl" / "table.csv").write_bytes(b"a,")
    mirror.asked.clear()
    mirror.download(tmp_path / "out")
    assert mirror.asked == ["SHA256SUMS.txt", "table.csv"]
    assert contents(tmp_path / "out" / "ptbxl") == wanted


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda m: (m.folder / "table.csv").write_text("x"), "does not match its published digest"),
        (lambda m: (m.folder / "table.csv").unlink(), "table.csv: the server answers 404"),
        (lambda m: m.index.write_text("<html>Sign in</html>"), "is not a list of digests"),
        (lambda m: m.index.write_text("0" * 64 + " ../table.csv"), "outside its folder"),
    ],
)
def test_a_bad_answer_is_explained_and_not_stored(mirror, tmp_path, spoil, cause):
    spoil(mirror)
    assert cause in mirror.download(tmp_path / "out", status=2).stderr
    assert not list((tmp_path / "out").rglob("table*"))


def test_a_server_that_is_down_is_named(tmp_path):
    url = f"http://127.0.0.1:{free_port()}"
    assert url in run("download", "--out", tmp_path, "--url", url, status=2, env=NO_PROXY).stderr
