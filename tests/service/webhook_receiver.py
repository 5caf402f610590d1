"""A receiver for the webhook, on loopback."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Receiver(ThreadingHTTPServer):
    """`answer` gives the status for an alert. `taken` are those that got 200."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/secret-path"
        self.answer, self.calls, self.taken = lambda _: 200, [], []


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        alert = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.answer(alert)
        self.server.calls.append((self.path, self.headers["Authorization"], alert["device"]))
        if status == 200:
            self.server.taken.append(alert)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass
