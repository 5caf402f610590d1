"""SCP-ECG (EN 1064), the binary format of many European carts."""

from pathlib import Path

from streamer.records import limits
from streamer.records.formats.carts import Strip, contents_of
from streamer.records.formats.scp import huffman, sections, signals
from streamer.records.formats.scp.sections import Lead, Section
from streamer.records.reader import Contents, Head, Reader
from streamer.records.recording import Hints, RecordError, Samples

_LONGEST_REFERENCE_SAMPLES = 1 << 16


class ScpReader(Reader):
    name = "SCP-ECG"

    def recognises(self, head: Head) -> bool:
        return sections.is_scp(head.data)

    def open(self, path: Path, hints: Hints) -> Contents:
        limits.check_whole_size(path.stat().st_size)
        found, present = sections.split(path.read_bytes())
        if sections.RHYTHM not in found:
            if sections.LONG_TERM_RHYTHM in present:
                raise RecordError("it is a long-term recording of SCP-ECG 3, which cannot be read")
            raise RecordError("it holds no rhythm strip: export it again with the rhythm")
        if sections.LEADS not in found:
            raise RecordError("it lacks the section that lists its leads")
        leads, is_subtracted = sections.read_leads(found[sections.LEADS])
        limits.check_whole_values(sum(lead.n_samples for lead in leads))
        coded = found.get(sections.HUFFMAN_TABLES)
        tables = huffman.read_tables(coded) if coded else []
        rhythm = signals.read_signals(found[sections.RHYTHM], len(leads), tables)

        if is_subtracted or rhythm.is_bimodal:
            counts, interval_us = _restore(found, leads, rhythm, is_subtracted)
        else:
            counts = [signals.full_rate_counts(rhythm, i, lead) for i, lead in enumerate(leads)]
            interval_us = rhythm.interval_us
        fs_hz = 1e6 / interval_us if interval_us else hints.fs_hz
        if not fs_hz:
            raise RecordError("it gives no sampling rate: give it with --fs")

        notes = []
        if rhythm.is_bimodal:
            notes.append("it was compressed with loss: detail outside the QRS complexes is gone")
        # Anonymisers change the patient's details without renewing that section's checksum.
        if any(s.has_wrong_crc for s in found.values() if s.number != sections.DETAILS):
            notes.append("a checksum of its signal is wrong, so the samples may be damaged")
        strips = [
            Strip(
                lead=lead.name,
                counts=values,
                fs_hz=fs_hz,
                uv_per_count=rhythm.uv_per_count,
                onset_s=lead.first / fs_hz,
            )
            for lead, values in zip(leads, counts, strict=True)
        ]
        start, highpass_hz = sections.read_details(found.get(sections.DETAILS))
        return contents_of([[s] for s in strips], start=start, highpass_hz=highpass_hz, notes=notes)


def _restore(
    found: dict[int, Section], leads: list[Lead], rhythm: signals.Signals, is_subtracted: bool
) -> tuple[list[Samples], int]:
    """Undo the compressions that rest on the beats. Returns the leads and their interval in us."""
    if sections.BEATS not in found or sections.REFERENCE_BEAT not in found:
        raise RecordError("it lacks the reference beat or the QRS zones that its compression needs")
    beats = signals.read_beats(found[sections.BEATS], rhythm.is_bimodal)
    reference = signals.read_signals(found[sections.REFERENCE_BEAT], len(leads), rhythm.tables)
    interval_us = reference.interval_us
    if not interval_us or (not rhythm.is_bimodal and interval_us != rhythm.interval_us):
        raise RecordError("its reference beat and its rhythm differ in their sampling rates")
    if is_subtracted and not (reference.uv_per_count and rhythm.uv_per_count):
        raise RecordError("it gives no gain for its reference beat or for its rhythm")
    n_reference = min(round(beats.reference_ms * 1000 / interval_us), _LONGEST_REFERENCE_SAMPLES)
    restored = []
    for i, lead in enumerate(leads):
        if rhythm.is_bimodal:
            counts = signals.bimodal_counts(rhythm, i, lead, beats, interval_us)
        else:
            counts = signals.full_rate_counts(rhythm, i, lead)
        if is_subtracted:
            beat = reference.counts(i, n_reference) * (reference.uv_per_count / rhythm.uv_per_count)
            signals.add_reference_beat(counts, lead, beat, beats)
        restored.append(counts)
    return restored, interval_us
