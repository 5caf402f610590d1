"""The patients of the split benchmark, and a consumer that notes what comes out and when."""

import json
import time
from typing import NamedTuple

import numpy as np
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from scipy.signal import resample_poly

from streamer import open_recording
from tests.brokers import wait_for

BEFORE_S = 200
"""How much signal comes before the split. That is enough to learn a baseline."""

# Each record, and its second at which the split begins. The episodes are the databases' own labels.
RECORDS = {
    "st-1": ("qtdb/sele0116.hea", 715),  # an ST episode is growing
    "st-2": ("qtdb/sele0122.hea", 365),  # the same
    "st-3": ("qtdb/sele0104.hea", 640),  # the same
    "vt-1": ("mitdb/205.hea", 290),  # ventricular tachycardia at 298 and 303 s
    "vt-2": ("mitdb/223.hea", 575),  # ectopy, and ventricular tachycardia from 578 s on
    "twelve": ("ptbdb/patient001/s0014lre.hea", 200),  # an infarction, 115 s of it in a loop
}


class Patient(NamedTuple):
    """`signal` is (samples, leads), in whole microvolts."""

    device: str
    fs_hz: int
    leads: tuple[str, ...]
    signal: np.ndarray

    def seconds(self, first_s, end_s):
        return self.signal[round(first_s * self.fs_hz) : round(end_s * self.fs_hz)]


def load_patients(data, seconds):
    patients = []
    for device, (path, split_at_s) in RECORDS.items():
        recording = open_recording(data / path)
        fs_hz, leads = round(recording.fs_hz), recording.leads[:12]
        positions = np.arange(seconds * fs_hz) + (split_at_s - BEFORE_S) * fs_hz
        signal = recording.select(leads).load().take(positions, axis=0, mode="wrap")
        if fs_hz == 1000:
            signal, fs_hz = resample_poly(signal, 1, 2, padtype="line"), 500
        patients.append(Patient(device, fs_hz, leads, np.rint(signal)))
    return patients


class Consumer:
    """A persistent session. `got[device][channel]` has its messages, in the order they came."""

    def __init__(self, broker):
        channels, granted = ("results", "late_results", "alerts"), []
        self.got = {device: {channel: [] for channel in channels} for device in RECORDS}
        self.results_at = {device: [] for device in RECORDS}
        self._heard_at = time.monotonic()
        client = self._client = Client(CallbackAPIVersion.VERSION2, "consumer", clean_session=False)
        client.username_pw_set(broker.username, broker.password)
        client.tls_set_context(broker.context)
        client.reconnect_delay_set(0.5, 1)
        client.on_connect = lambda *_: client.subscribe([(f"ecg/+/{c}", 1) for c in channels])
        client.on_subscribe = lambda _c, _d, _m, reasons, _p: granted.extend(reasons)
        client.on_message = self._note
        client.connect(broker.address.host, broker.address.port, keepalive=10)
        client.loop_start()
        wait_for(lambda: granted, "the consumer's subscriptions")

    @property
    def quiet_s(self):
        return time.monotonic() - self._heard_at

    def whole_ends_s(self, device):
        results = self.got[device]["results"] + self.got[device]["late_results"]
        return {result["end_s"] for result in results if result["coverage"] == 1}

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def _note(self, _client, _data, message):
        _, device, channel = message.topic.split("/")
        self._heard_at = time.monotonic()
        self.got[device][channel].append(json.loads(message.payload))
        if channel == "results":
            self.results_at[device].append(self._heard_at)
