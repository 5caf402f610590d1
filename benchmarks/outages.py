"""Outages at random places in real episodes: does backfill find each episode, and only once?

    python -m benchmarks.outages RECORD... [--outages N] [--seed N]

The records are WFDB files in millivolts. Each is streamed once unbroken. Then, for each simulated
outage, some of its frames are held back and sent later, through a worker, an archive and the
backfill jobs.
"""

import argparse
import random
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import wfdb
from scipy.signal import resample_poly

from streamer.dsp.windows import LOOK_AHEAD_S
from tests.archive.bed import dated
from tests.archive.outages import ORDERS, episodes_of, reports_by_episode, unbroken, with_outage
from tests.support import frames_of

_AFTER_S = 400  # the stream goes on for this long after the outage or its episode


def _frames(path: Path) -> list:
    record = wfdb.rdrecord(path.with_suffix(""))
    signal, fs = 1000 * record.p_signal, round(record.fs)
    if fs < 100:
        signal, fs = resample_poly(signal, 250, fs), 250
    leads = tuple(dict.fromkeys(record.sig_name))
    return dated(frames_of(signal[:, : len(leads)].round(), fs, fs, leads, last=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", nargs="+", type=Path)
    parser.add_argument("--outages", type=int, default=2, help="for each record")
    parser.add_argument("--seed", type=int, default=0)
    options, totals = parser.parse_args(), Counter()
    for path in options.records:
        chance, frames = random.Random(f"{options.seed}{path.stem}"), _frames(path)
        episodes = unbroken(frames)
        for _ in range(options.outages if episodes else 0):
            chosen, length = chance.choice(episodes), round(10 * 120 ** chance.random())
            moment_s = chance.uniform(chosen.onset_s, min(chosen.cleared_s, chosen.at_s + 600))
            first = max(1, min(round(moment_s - chance.random() * length), len(frames) - 2))
            end, order = min(first + length, len(frames) - 1), chance.choice(ORDERS)
            sent = frames[: max(end, round(chosen.at_s)) + _AFTER_S]
            with TemporaryDirectory() as folder:
                alerts = with_outage(Path(folder), sent, first, end, order).got("alerts")
            wanted = [each for each in episodes if each.at_s <= len(sent) - LOOK_AHEAD_S]
            _count(totals, f"{path.stem} {first}-{end} s, {order}", wanted, alerts, first, end)
    print(", ".join(f"{name}: {count}" for name, count in totals.items()))


def _is_open_during(found, episode) -> bool:
    return found.kind == episode.kind and found.at_s <= episode.at_s <= found.cleared_s


def _count(totals: Counter, case: str, wanted: list, alerts: list, first: int, end: int) -> None:
    found, late = episodes_of(alerts), episodes_of(a for a in alerts if a.get("retrospective"))
    reports = reports_by_episode(wanted, found)
    totals["outages"] += 1
    for episode in (each for each in wanted if each.cleared_s >= first):
        where = "in the outage" if episode.onset_s <= end else "after it"
        severities = [each.severity for each in reports[episode]]
        fate = {0: "missed", 1: "once"}.get(len(severities), "more than once")
        if sorted(severities) == ["urgent", "warning"]:
            fate = "as a warning and as urgent"
        elif not severities and any(_is_open_during(each, episode) for each in found):
            fate = "within an earlier alert that was still open"
        totals[f"{where}, {fate}"] += 1
        if fate != "once":
            print(f"{case}: {fate}: {episode}", reports[episode])
    for episode in late:
        is_exact = any(each[:3] == episode[:3] or episode.at_s in each.later_s for each in wanted)
        totals[f"retrospective, with {'the same' if is_exact else 'other'} times"] += 1
        if not is_exact:
            print(f"{case}: other times: {episode}")
    for episode in found:
        if episode not in late and not any(episode in each for each in reports.values()):
            totals["live, and not in the unbroken stream"] += 1


if __name__ == "__main__":
    main()
