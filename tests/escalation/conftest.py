import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


class Pagers(ThreadingHTTPServer):
    """Receivers on loopback, one for each path. `statuses` has the answers that are not 200."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.statuses, self.calls, self.on_call = {}, [], lambda: None

    def url(self, name, scheme="http"):
        return f"{scheme}://127.0.0.1:{self.server_port}/secret/{name}"

    def got(self, name, device="", status=200):
        calls = (call for call in list(self.calls) if call[:2] == (name, status))
        return [json.loads(body) for *_, body in calls if device in body]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        status = self.server.statuses.get(name := self.path.rpartition("/")[2], 200)
        self.server.calls.append((name, status, body))
        self.server.on_call()
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def pagers():
    with Pagers() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()
