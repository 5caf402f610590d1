"""A users' file, and clients that sign in."""

import json
from urllib.parse import quote

import argon2

from streamer.config.users import Role, User
from streamer.config.users_editing import save_user
from tests.brokers import wait_for
from tests.support import frames_of, only, simulated

TOKEN = "the-released-token"
STAFF = {
    "vera": (Role.viewer, None),
    "nina": (Role.nurse, None),
    "adam": (Role.admin, None),
    "east": (Role.nurse, ("East",)),
}
_QUICK = argon2.PasswordHasher(time_cost=1, memory_cost=64, parallelism=1)


def password_of(name):
    return f"{name}'s pässword"


def add_user(path, name, role, wards=None):
    save_user(path, User(name, role, wards, _QUICK.hash(password_of(name))))


def write_users(folder):
    for name, (role, wards) in STAFF.items():
        add_user(folder / "users.toml", name, role, wards)
    return folder / "users.toml"


def log_in(service, name, password=None, **headers):
    body = json.dumps({"user": name, "password": password or password_of(name)})
    return service.ask("POST", "/api/login", body, {"Content-Type": "application/json", **headers})


def signal(seconds, session):
    one_lead = only(simulated(seconds, 250), "II")
    return frames_of(one_lead, 1250, 250, ("II",), session, last=False)


class Client:
    """Asks as a named user, or with the service's token."""

    def __init__(self, service, name=None):
        self.service = service
        self.token = json.loads(log_in(service, name).body)["token"] if name else TOKEN

    def ask(self, method, route, body=None):
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        return self.service.ask(method, route, body and json.dumps(body), headers)

    def status(self, route):
        return self.ask("GET", route).status

    def json(self, route):
        answer = self.ask("GET", route)
        assert answer.status == 200, answer.body
        return json.loads(answer.body)

    def command(self, device, command, **keys):
        return self.ask("POST", f"/api/devices/{device}/commands", {"command": command, **keys})

    def admit(self, device, patient, **keys):
        """Return the stay."""
        assert self.command(device, "admit", patient=patient, **keys).status in (200, 202)
        wait_for(lambda: self.row(device).get("patient") == patient, "the admission")
        return self.row(device)["stay"]

    def row(self, device):
        return next((row for row in self.json("/api/ward")["rows"] if row["device"] == device), {})

    def trail(self, **wanted):
        """Return the entries that have these values, oldest first."""
        entries = self.json("/api/audit?limit=1000")["entries"][::-1]
        return [each for each in entries if wanted.items() <= each.items()]

    def erase(self, patient):
        return self.ask("DELETE", f"/api/patients/{quote(patient, safe='')}")

    def wait_for_erasure(self, answer):
        erasure = json.loads(answer.body)["erasure"]
        return wait_for(lambda: self.trail(action="erasure_finished", erasure=erasure), "the end")[
            0
        ]


def mark_symptom(peer, device, text="dizzy"):
    """Return the id of the alert."""

    def found():
        return [a["id"] for a in peer.got(device, "alerts") if a["evidence"].get("text") == text]

    peer.send(device, "events", {"event": "symptom", "text": text})
    return wait_for(found, "the symptom's alert")[0]
