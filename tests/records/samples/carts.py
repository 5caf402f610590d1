"""Writers of the files of ECG carts and Holter recorders, and a small sample of each layout."""

import base64
import binascii
import struct

import numpy as np

TWELVE = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
BEATS_AT = (100, 300)


def counts(n_leads, n_samples=400):
    """Return (leads, samples) of whole numbers, different in each lead, with a beat at 100, 300."""
    t = np.arange(n_samples)
    beats = 200 * np.exp(-(((t % 200 - 100) / 4) ** 2))
    leads = [beats * (1 - k / 7) + 20 * np.sin(t / (15 + k)) for k in range(n_leads)]
    return np.round(leads).astype(int)


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def _base64(data):
    return base64.encodebytes(data).decode()


def _words(values):
    return np.asarray(values).astype("<i2").tobytes()


def _listed(values):
    return " ".join(map(str, np.ravel(values)))


def muse(leads, kinds=("Median", "Rhythm")):
    def waveform(kind):
        data = "".join(
            f"<LeadData><LeadSampleCountTotal>{len(values)}</LeadSampleCountTotal>"
            "<LeadAmplitudeUnitsPerBit>4.88</LeadAmplitudeUnitsPerBit>"
            f"<LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits><LeadID>{name}</LeadID>"
            "<LeadSampleSize>2</LeadSampleSize><LeadOff>FALSE</LeadOff>"
            f"<WaveFormData>\n{_base64(_words(values))}</WaveFormData></LeadData>\n"
            for name, values in zip(
                ("I", "II", "V1"), leads[:, :50] if kind == "Median" else leads, strict=False
            )
        )
        return (
            f"<Waveform><WaveformType>{kind}</WaveformType><SampleBase>250</SampleBase>"
            "<SampleExponent>0</SampleExponent><HighPassFilter>16</HighPassFilter>"
            f"{data}</Waveform>\n"
        )

    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<!DOCTYPE RestingECG SYSTEM "restecg.dtd">\n'
        "<RestingECG><PatientDemographics><PatientLastName>Müller</PatientLastName>"
        "</PatientDemographics><TestDemographics><AcquisitionTime>09:05:07</AcquisitionTime>"
        "<AcquisitionDate>03-01-2024</AcquisitionDate></TestDemographics>\n"
        f"{''.join(map(waveform, kinds))}</RestingECG>\n"
    )


def lzw(data):
    table, codes, held = {bytes([byte]): byte for byte in range(256)}, [], b""
    for byte in data:
        longer = held + bytes([byte])
        if longer not in table:
            codes.append(table[held])
            if len(table) < 1023:
                table[longer] = len(table)
            longer = bytes([byte])
        held = longer
    return _packed("".join(f"{code:010b}" for code in [*codes, table[held], 1023]))


def _packed(bits):
    return np.packbits(np.array(list(bits), np.uint8)).tobytes()


def limb_residuals(leads):
    i, ii, iii, avr, avl, avf = leads[:6]
    limbs = [ii - i - iii, -avr - (i + ii) // 2, (i - iii) // 2 - avl, (ii + iii) // 2 - avf]
    return np.array([i, ii, *limbs, *leads[6:]])


def xli(leads):
    blocks = b""
    for lead in limb_residuals(leads):
        second = -np.diff(lead, 2)
        words = np.concatenate([lead[:2], second[1:] + 64, [64]]).astype(">i2")
        block = lzw(words.view(np.uint8).reshape(-1, 2).T.tobytes())
        blocks += struct.pack("<Ihh", len(block), 1, second[0]) + block
    return blocks


def philips(leads, version="1.04", encoding="XLI", data=None):
    if encoding == "Plain":
        text = _listed(leads)
    else:
        text = _base64(data or (xli(leads) if encoding == "XLI" else _words(leads)))
    attributes = (
        f'dataencoding="{"Plain" if encoding == "Plain" else "Base64"}" '
        f'durationperchannel="{2 * leads.shape[1]}" '
    )
    if version == "1.03":
        attributes += f'compressflag="{encoding == "XLI"}" compressmethod="XLI"'
        details = (
            "<signalresolution>5</signalresolution><signalbandwidth>0.15-150</signalbandwidth>"
        )
    else:
        attributes += f'numberofleads="12" leadlabels="{" ".join(TWELVE)}" resolution="5" '
        attributes += 'hipass="0.15"' + (' compression="XLI"' if encoding == "XLI" else "")
        details = ""
    return (
        '<?xml version="1.0"?>\n<restingecgdata xmlns="http://www3.medical.philips.com">\n'
        "<documentinfo><documenttype>PhilipsECG</documenttype>"
        f"<documentversion>{version}</documentversion></documentinfo>\n"
        '<dataacquisition date="2024-03-01" time="09:05:07"><signalcharacteristics>'
        f"<samplingrate>500</samplingrate>{details}<acquisitiontype>STD-12</acquisitiontype>"
        "<numberchannelsallocated>12</numberchannelsallocated>"
        "</signalcharacteristics></dataacquisition>\n"
        f"<waveforms><parsedwaveforms {attributes}>{text}</parsedwaveforms></waveforms>\n"
        "</restingecgdata>\n"
    )


def sequence_set(leads, head="20240301090507.000", scale='value="2.5" unit="uV"', origin_uv=0):
    sequences = "".join(
        f'<component><sequence><code code="MDC_ECG_LEAD_{name}"/><value>'
        f'<origin value="{origin_uv}" unit="uV"/><scale {scale}/>'
        f"<digits>{_listed(values)}</digits></value></sequence></component>\n"
        for name, values in leads.items()
    )
    code = "TIME_ABSOLUTE" if len(head) > 8 else "TIME_RELATIVE"
    return (
        f'<component><sequenceSet><component><sequence><code code="{code}"/><value>'
        f'<head value="{head}"/><increment value="2" unit="ms"/></value></sequence></component>\n'
        f"{sequences}</sequenceSet></component>\n"
    )


def aecg(*sets):
    return (
        '<?xml version="1.0"?>\n<AnnotatedECG xmlns="urn:hl7-org:v3"><component><series>\n'
        '<code code="RHYTHM"/><controlVariable><controlVariable>'
        '<code code="MDC_ECG_CTL_VBL_ATTR_FILTER_HIGH_PASS"/><component><controlVariable>'
        '<value value="0.5" unit="Hz"/></controlVariable></component>'
        f"</controlVariable></controlVariable>\n{''.join(sets)}"
        '<derivation><derivedSeries><code code="REPRESENTATIVE_BEAT"/>'
        f"{sequence_set({'I': range(50)}, head='0')}</derivedSeries></derivation>"
        "</series></component></AnnotatedECG>\n"
    )


def default_huffman(values):
    def code(value):
        if abs(value) <= 8:
            return "1" * abs(value) + "0" + ("" if value == 0 else "01"[int(value < 0)])
        if -128 <= value < 128:
            return f"1111111110{value & 0xFF:08b}"
        return f"1111111111{value & 0xFFFF:016b}"

    return _packed("".join(map(code, values)))


# The first table has 0 for zero, 10 for a switch to the second, and 11 before 6 bits. The second
# has 0 before 16 bits, and 1 for a switch back.
_CUSTOM_TABLES = struct.pack(
    "<HH" + "BBBhI" * 3, 2, 3, 1, 1, 1, 0, 0, 2, 2, 0, 2, 0b01, 2, 8, 1, 0, 0b11
) + struct.pack("<H" + "BBBhI" * 2, 2, 1, 17, 1, 0, 0, 1, 1, 0, 1, 1)


def _custom_huffman(values):
    def code(value):
        if -32 <= value < 32:
            return f"11{value & 63:06b}" if value else "0"
        return f"100{value & 0xFFFF:016b}1"

    return _packed("".join(map(code, values)))


def _scp_signals(leads, coder, order, nv_per_count=2500, interval_us=2000, is_bimodal=False):
    blocks = [coder([*lead[:order], *np.diff(lead, order)]) for lead in leads]
    header = struct.pack("<HHBB", nv_per_count, interval_us, order, is_bimodal)
    return header + _words([len(block) for block in blocks]) + b"".join(blocks)


def scp_sections(leads, huffman=None, order=0, subtract=False, bimodal=False, firsts=(1, 1, 1)):
    """Return the body of each section by its number, for leads I, II and aVR."""
    coder = {None: _words, "default": default_huffman, "custom": _custom_huffman}[huffman]
    ranges = [
        struct.pack("<IIB", first, first + leads.shape[1] - 1, code)
        for first, code in zip(firsts, (1, 2, 62), strict=True)
    ]
    details = struct.pack("<BHHBBBHBBBBHHBH", 25, 4, 2024, 3, 1, 26, 3, 9, 5, 7, 27, 2, 50, 255, 0)
    sections = {1: details, 3: bytes([3, subtract]) + b"".join(ranges)}
    if huffman:
        sections[2] = struct.pack("<H", 19999) if huffman == "default" else _CUSTOM_TABLES
    stored = leads.copy()
    if subtract or bimodal:
        reference = leads[:, 50:150] // 2  # at twice the rhythm's step
        zones = [struct.pack("<HIII", 0, at - 29, at + 1, at + 40) for at in BEATS_AT]
        protected = [struct.pack("<II", at - 19, at + 20) for at in BEATS_AT]
        sections[4] = struct.pack("<HHH", 200, 51, 2) + b"".join(zones + protected)
        sections[5] = _scp_signals(reference, coder, order, nv_per_count=5000)
    if subtract:
        for at in BEATS_AT:
            stored[:, at - 30 : at + 40] -= 2 * reference[:, 20:90]
    if bimodal:
        parts = np.split(stored, [at + side for at in BEATS_AT for side in (-20, 20)], axis=1)
        parts[::2] = [
            part.reshape(3, -1, 4).mean(axis=2).round().astype(int) for part in parts[::2]
        ]
        stored = np.hstack(parts)
    sections[6] = _scp_signals(stored, coder, order, 2500, 8000 if bimodal else 2000, bimodal)
    return sections


def scp(sections):
    def with_crc(data):
        return struct.pack("<H", binascii.crc_hqx(data, 0xFFFF)) + data

    def section(number, body, mark=b""):
        body += bytes(len(body) % 2)
        return with_crc(struct.pack("<HIBB6s", number, 16 + len(body), 20, 20, mark) + body)

    pointers, rest = struct.pack("<HII", 0, 136, 7), b""
    for number in range(1, 12):
        data = section(number, sections[number]) if number in sections else b""
        pointers += struct.pack("<HII", number, len(data), 143 + len(rest) if data else 0)
        rest += data
    return with_crc(struct.pack("<I", 142 + len(rest)) + section(0, pointers, b"SCPECG") + rest)


def ishne(leads, size=None, codes=(6, 15, 0), date=(1, 3, 2024)):
    comment = b"a block of free text."
    header = bytearray(b"ISHNE1.0".ljust(522, b"\0"))
    size = leads.shape[1] if size is None else size
    struct.pack_into("<4i", header, 10, len(comment), size, 522, 522 + len(comment))
    struct.pack_into("<13h", header, 138, *date, 0, 0, 0, 9, 5, 7, 3, *codes)
    struct.pack_into("<3h", header, 206, 2500, 5000, 1000)
    struct.pack_into("<h", header, 272, 200)
    return bytes(header) + comment + _words(leads.T)


def _sample(name, content):
    return lambda folder: write(folder / name, content())


def _scp_sample(**options):
    return _sample("cart.scp", lambda: scp(scp_sections(counts(3), **options)))


SAMPLES = {
    "muse": _sample("muse.xml", lambda: muse(counts(3))),
    "philips-1.03-xli": _sample("philips.xml", lambda: philips(counts(12), "1.03")),
    "philips-1.04-xli": _sample("philips.xml", lambda: philips(counts(12)).encode("utf-16")),
    "philips-plain": _sample("philips.xml", lambda: philips(counts(12), encoding="Plain")),
    "philips-base64": _sample("philips.xml", lambda: philips(counts(12), encoding="Base64")),
    "aecg": _sample(
        "aecg.xml",
        lambda: aecg(
            sequence_set({"I": counts(2)[0], "II": counts(2)[1]}),
            sequence_set({"V1": counts(1)[0]}, head="20240301090507.800"),
        ),
    ),
    "scp-uncompressed": _scp_sample(),
    "scp-default-huffman": _scp_sample(huffman="default", order=2),
    "scp-custom-huffman": _scp_sample(huffman="custom", order=1),
    "scp-bimodal": _scp_sample(huffman="default", order=2, subtract=True, bimodal=True),
    "ishne": _sample("holter.ecg", lambda: ishne(counts(3))),
}
