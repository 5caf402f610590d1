"""A FHIR server on loopback that applies transactions, as much of one as the sink needs."""

import json
import re
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote


class Receiver(ThreadingHTTPServer):
    """`resources` are by `Type/id`. `applied` are the bundles that took effect, in that order.

    `answer` is given each bundle, and returns a status and a body, or None to hang up. By default
    it is `apply`.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/secret-base"
        self.resources, self.applied, self.requests = {}, [], []
        self.answer = self.apply
        self._lock = threading.Lock()

    def handle_error(self, *_):
        """A client that has given up waiting is no error."""

    def of_type(self, kind):
        return [each for each in list(self.resources.values()) if each["resourceType"] == kind]

    def coded(self, code):
        """Return the observations that have this code."""
        observations = self.of_type("Observation")
        return [o for o in observations if code in [c["code"] for c in o["code"]["coding"]]]

    def patient_of(self, resource):
        patient = self.resources[(resource.get("subject") or resource["patient"])["reference"]]
        return patient["identifier"][0]["value"]

    def apply(self, bundle):
        assert bundle["type"] == "transaction"
        with self._lock:
            places = {entry["fullUrl"]: self._place(entry) for entry in bundle["entry"]}
            changed, responses = {}, []
            for entry in bundle["entry"]:
                place = places[entry["fullUrl"]]
                is_new = place not in self.resources
                if is_new or entry["request"]["method"] == "PUT":
                    resource = _resolved(entry["resource"], places)
                    changed[place] = resource | {"id": place.partition("/")[2]}
                responses.append({"response": {"status": "201 Created" if is_new else "200 OK"}})
            self.resources |= changed
            self.applied.append(bundle)
        return 200, {"resourceType": "Bundle", "type": "transaction-response", "entry": responses}

    def _place(self, entry):
        request, resource = entry["request"], entry["resource"]
        if request["method"] == "PUT":
            assert request["url"] == f"{resource['resourceType']}/{resource['id']}"
            return request["url"]
        wanted = _identifier_in(request["ifNoneExist"])
        known = (p for p, each in self.resources.items() if wanted in each.get("identifier", ()))
        return next(known, f"{request['url']}/{uuid.uuid4()}")


def _identifier_in(search):
    (parameter,) = search.split("&")
    part = r"((?:\\.|[^\\|,$])*)"
    match = re.fullmatch(rf"identifier={part}\|{part}", unquote(parameter), re.S)
    system, value = (re.sub(r"\\(.)", r"\1", each) for each in match.groups())
    return {"system": system, "value": value}


def _resolved(value, places):
    """A reference that leads nowhere raises `KeyError`, so the transaction gets no answer."""
    if isinstance(value, list):
        return [_resolved(each, places) for each in value]
    if isinstance(value, dict):
        return {
            key: places[each] if key == "reference" else _resolved(each, places)
            for key, each in value.items()
        }
    return value


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        bundle = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers))
        if (answer := self.server.answer(bundle)) is None:
            return
        status, body, *headers = answer
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for header in [("Content-Length", len(content)), *headers]:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass
