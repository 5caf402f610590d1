"""The demo's live table. When the output is piped, it prints alerts and a final table."""

import json
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from streamer.protocol.events import format_elapsed


class WardTable:
    """Shows the service's `status` and `alerts` messages for the devices in `patients`."""

    def __init__(self, patients: dict[str, str]) -> None:
        self._patients = patients
        self._statuses: dict[str, dict[str, Any]] = {}
        self._console = Console(highlight=False)
        self._live = Live(console=self._console, get_renderable=self._table)

    def __enter__(self) -> Self:
        self._live.start(refresh=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()
        if not self._console.is_terminal:
            self._console.line()

    def show(self, payload: bytes) -> None:
        """Show one `status` or `alerts` message."""
        message = json.loads(payload)
        device = message["device"]
        if device not in self._patients:
            return
        if message["type"] == "status":
            self._statuses[device] = message
            return
        line = (
            f"{format_elapsed(message['at_s'])} {device} ({self._patients[device]}) "
            f"{message['kind']} {message['state']}: {message['message']}"
        )
        style = "bold red" if message["state"] == "raised" else "green"
        self._console.print(Text(line, style), soft_wrap=True)

    def has_reached(self, end_s: float) -> bool:
        """Tell whether every device's latest window ends at or after `end_s`."""
        return all(self._latest(device).get("end_s", 0) >= end_s for device in self._patients)

    def _latest(self, device: str) -> dict[str, Any]:
        return self._statuses.get(device, {}).get("latest") or {}

    def _table(self) -> Table:
        caption = "Research software, not a medical device. Ctrl-C stops."
        table = Table(box=box.SIMPLE_HEAD, caption=caption, pad_edge=False, collapse_padding=True)
        for title in ("Device", "Patient", "Time", "Rate", "ST V5", "Score", "Alerts"):
            table.add_column(title, no_wrap=title != "Patient")
        for device, patient in self._patients.items():
            latest = self._latest(device)
            rate, st_uv = latest.get("heart_rate_bpm"), latest.get("st_uv", {}).get("V5")
            score = latest.get("score")
            reasons = " ".join(latest["quality"]["reasons"]) if latest else "waiting"
            alerts = self._statuses.get(device, {}).get("alerts", [])
            table.add_row(
                device,
                patient,
                format_elapsed(latest.get("end_s", 0)),
                "" if rate is None else f"{rate:.0f}",
                "" if st_uv is None else f"{st_uv:+.0f} uV",
                reasons if score is None else f"{score:.2f}",
                Text(" ".join(alert["kind"] for alert in alerts), "bold red"),
            )
        return table
