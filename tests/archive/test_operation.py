"""Running an archive: its limits, its failures, its backup and its salvage."""

import sqlite3
import subprocess
import time
from contextlib import closing

import numpy as np
import pytest

from streamer import Monitor
from streamer.archive.chunks import Chunk
from streamer.archive.records import read_records
from tests.archive.bed import marked
from tests.archive.gateway import Gateway, read_ecg
from tests.brokers import BIN, wait_for
from tests.support import frames_of, push_all, simulated

FS = 250
SIGNAL = simulated(60, FS)
FRAMES = frames_of(SIGNAL, FS, FS)
WHOLE = {"session": "s", "from_s": 0, "to_s": 60}


def files(folder):
    return sorted(folder.rglob("*.ecg"))


def run(*arguments):
    done = subprocess.run(
        [BIN / "streamer", *arguments], capture_output=True, text=True, check=True
    )
    return done.stdout


def ends_s(service, query=""):
    """Return the end of each result on all pages of the history."""
    found, cursor = [], ""
    while cursor is not None:
        page = service.json(
            f"/api/devices/bed/history?limit=2&{query}" + f"&cursor={cursor}" * bool(cursor)
        )
        found, cursor = found + page["history"], page["next"]
    return [each["end_s"] for each in reversed(found) if each["type"] == "result"]


def stored_rows(service):
    state = service.command[service.command.index("--state") + 1]
    with closing(sqlite3.connect(f"file:{state}/state.db?mode=ro", uri=True)) as database:
        return [row for (row,) in database.execute("SELECT id FROM history")]


def test_a_failing_archive_delays_nothing_and_catches_up(serve, connect, tmp_path):
    (archive := tmp_path / "ecg").write_text("a file is in the way")
    service = serve("--state", tmp_path / "state", "--archive", archive).wait_until_ready()
    gateway = Gateway(peer := connect(service.port), "bed", FRAMES)
    gateway.send(60)
    peer.expect("bed", push_all(Monitor("bed"), FRAMES))
    wait_for(lambda: service.metric("ecg_archive_ok") == 0, "the metric")
    assert "cannot use the archive" in service.log.read_text()
    assert service.get("/readyz")[0] == 200
    assert gateway.finish() == 0
    assert service.stop() == 0

    archive.unlink()
    service.start().wait_until_ready()
    wait_for(lambda: files(archive), "the file, without anyone asking for it")
    assert np.array_equal(read_ecg(service, "bed", **WHOLE), SIGNAL)


def test_the_size_limit_deletes_the_oldest_and_tells_the_operator(serve, connect, tmp_path):
    service = serve("--state", tmp_path, "--max-archive-gb", 0.0003).wait_until_ready()
    peer = connect(service.port)
    for number in range(4):
        time.sleep(1.5)  # ages are whole seconds, so sessions within one would be equally old
        peer.stream("bed", frames_of(SIGNAL, 5 * FS, FS, session=str(number), time_us=None))
        span = WHOLE | {"session": number}
        wait_for(lambda s=span: np.array_equal(read_ecg(service, "bed", **s), SIGNAL), "all of it")
    wait_for(lambda: service.metric("ecg_archive_shortened") == 1, "the metric")
    assert "--max-archive-gb limits the archive" in service.log.read_text()
    wait_for(lambda: sum(f.stat().st_size for f in files(tmp_path)) < 0.0003 * 2**30, "the limit")
    assert service.get("/api/devices/bed/ecg?session=0&from_s=0&to_s=1")[0] == 404
    assert np.array_equal(read_ecg(service, "bed", **WHOLE | {"session": "3"}), SIGNAL)
    assert ends_s(service, "session=0&from_s=0&to_s=60") == list(range(10, 65, 5))


def test_expired_signal_is_deleted_and_its_results_stay_in_the_history(serve, connect, tmp_path):
    service = serve("--state", tmp_path, "--keep-ecg-days", 3 / 86_400).wait_until_ready()
    connect(service.port).stream("bed", FRAMES)
    wait_for(lambda: files(tmp_path), "the file")
    wait_for(lambda: not any((tmp_path / "archive").iterdir()), "the file to expire")
    assert service.get("/api/devices/bed/ecg?session=s&from_s=0&to_s=5")[0] == 404
    assert ends_s(service, "session=s&from_s=0&to_s=60") == list(range(10, 65, 5))
    assert service.metric("ecg_archive_shortened") == 0


def test_a_backup_has_the_archive_and_salvage_keeps_what_is_intact(serve, connect, tmp_path):
    state, copy = tmp_path / "state", tmp_path / "copy"
    service = serve("--state", state).wait_until_ready()
    peer = connect(service.port)
    gateways = Gateway(peer, "bed", FRAMES), Gateway(peer, "live", FRAMES[:40])
    for gateway in gateways:
        gateway.send(60)
        gateway.finish()
    wait_for(lambda: files(state), "a file")
    report = run("backup", copy, "--state", state)
    assert files(copy) and f"Copied {len(files(copy))} files of the archive." in report
    service.stop()

    restored = serve("--state", copy).wait_until_ready()
    assert np.array_equal(read_ecg(restored, "bed", **WHOLE), SIGNAL)
    assert np.array_equal(read_ecg(restored, "live", **WHOLE | {"to_s": 40}), SIGNAL[: 40 * FS])
    restored.stop()

    # In the copy, a replay may have stored some samples twice.
    path = files(state / "archive" / "bed")[0]
    content = bytearray(path.read_bytes())
    lost = Chunk.from_record([*read_records(bytes(content))][-1]).header
    assert 0 < lost.n_samples <= 10 * FS
    content[-100] ^= 1
    path.write_bytes(content)
    service.start().wait_until_ready()
    wanted = SIGNAL.copy()
    wanted[lost.index : lost.end_index] = np.nan
    assert np.array_equal(read_ecg(service, "bed", **WHOLE), wanted, equal_nan=True)
    assert service.metric('ecg_damaged_items_total{item="archive_file"}') == 1

    assert "of which 1 have lost a part" in run("salvage", "--state", state, "--only-archive")
    assert [each.read_bytes() for each in files(state / "set-aside")] == [content]
    assert "of which 0 have" in run("salvage", "--state", state, "--only-archive")
    assert np.array_equal(read_ecg(service, "bed", **WHOLE), wanted, equal_nan=True)


def test_results_outlast_the_history_s_rows_unless_a_limit_is_given(serve, connect, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "from streamer.service.config import ServiceConfig\nServiceConfig.keep_rows = 3\n"
    )
    by_default = serve("--state", tmp_path / "a", env={"PYTHONPATH": str(tmp_path)})
    limited = serve("--state", tmp_path / "b", "--keep-rows", 3)
    for service, wanted in (by_default, range(10, 65, 5)), (limited, (50, 55, 60)):
        connect(service.wait_until_ready().port).stream("bed", FRAMES)
        wait_for(lambda s=service: s.get("/api/devices/bed")[0] == 200, "the device")
        wait_for(lambda s=service: stored_rows(s) == [9, 10, 11], "the rows to be pruned")
        assert ends_s(service) == list(wanted)
        assert ends_s(service, "session=s&from_s=0&to_s=60") == list(wanted)


def test_without_an_archive_backfill_is_refused_and_a_receipt_says_so(serve, connect, tmp_path):
    service = serve("--state", tmp_path, "--keep-ecg-days", 0).wait_until_ready()
    gateway = Gateway(peer := connect(service.port), "bed", FRAMES[:30] + marked(FRAMES[40:41]))
    gateway.send(31)
    peer.send("bed", "events", {"event": "symptom"})
    (alert,) = peer.wait("bed", "alerts")
    assert (alert["kind"], alert["at_s"]) == ("symptom", 30)
    assert [each["code"] for each in peer.wait("bed", "errors")] == ["late"]
    receipt = peer.wait("bed", "receipts")[-1]
    assert (receipt["type"], receipt["stored"], receipt["archive"]) == ("receipt", [], False)
    assert service.get("/api/devices/bed/ecg?session=s&from_s=0&to_s=5")[0] == 404
    assert service.json("/api/devices/bed/report.json")["analysed_s"] == 25
    assert not (tmp_path / "archive").exists()


def test_a_log_from_before_symptoms_is_made_to_take_them(nats):
    async def subjects(js):
        return (await js.api("STREAM.INFO", "log"))["config"]["subjects"]

    async def as_released(js):
        config = (await js.api("STREAM.INFO", "log"))["config"]
        config["subjects"].remove("ecg.*.events")
        await js.api("STREAM.UPDATE", "log", config)
        return await subjects(js)

    assert "ecg.*.events" not in nats.use(as_released)
    assert "ecg.*.events" in nats.use(subjects)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--archive", "somewhere"], "--archive needs --state"),
        (["--state", "s", "--archive", "ftp://127.0.0.1/a"], "a folder or s3://"),
        (["--state", "s", "--keep-ecg-days", "-1"], "--keep-ecg-days must be"),
        (["--state", "s", "--max-archive-gb", "0"], "--max-archive-gb must be"),
    ],
)
def test_bad_options_are_explained(options, words, tmp_path):
    done = subprocess.run(
        [BIN / "streamer", "serve", *options], capture_output=True, text=True, cwd=tmp_path
    )
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr
