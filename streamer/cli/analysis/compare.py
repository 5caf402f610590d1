"""`streamer compare`: has the ECG changed between two recordings?"""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streamer.cli import options

if TYPE_CHECKING:
    from streamer.inference.network import Network
    from streamer.monitor.comparison import Comparison

_REASONS = {
    "no_vectorcardiogram": "it needs 12 usable leads, or X, Y and Z, in both recordings",
    "rate_differs": "the heart rates are too far apart",
    "model_failed": "the network gave no number",
}


def compare(
    old: Annotated[Path, Argument(metavar="OLD", help="The earlier recording.")],
    new: Annotated[Path, Argument(metavar="NEW", help="A later recording of the same patient.")],
    json: Annotated[bool, Option("--json", help="Print one line of JSON.")] = False,
    leads: options.Leads = None,
    fs: options.Fs = None,
    unit: options.Unit = None,
    gain: options.Gain = None,
    serial_model: options.SerialModel = "serial",
    config: options.Config = None,
) -> None:
    """Say whether an ECG has changed. It compares each recording's first minute of good signal."""
    from streamer.cli.analysis.inputs import open_input
    from streamer.inference.catalog import find_network
    from streamer.monitor import comparison
    from streamer.protocol.events import to_json
    from streamer.protocol.frames import VERSION
    from streamer.records.recording import Hints, RecordError

    with options.explained(ValueError):
        options.check_rate(fs)
        excerpts = []
        for path in (old, new):
            try:
                recording = open_input(path, leads, Hints(fs, unit, gain))
                if not recording.is_calibrated:
                    raise RecordError("sizes cannot be compared without its gain: give --gain")
                excerpts.append(comparison.read_excerpt(recording.frames()))
            except ValueError as error:
                raise RecordError(f"{path}: {error}") from None
        network = find_network(serial_model, "serial")
        outcome = comparison.compare(excerpts[0], excerpts[1], network)
    if not json:
        print("\n".join(map(options.printable, _describe(outcome, network, old, new))))
        return
    head = {"v": VERSION, "type": "comparison", "old": old.stem, "new": new.stem}
    model = {"model": network.name, "threshold": network.threshold, "target": network.target}
    print(to_json(head | asdict(outcome) | model))


def _describe(outcome: "Comparison", network: "Network", old: Path, new: Path) -> list[str]:
    if outcome.reason:
        verdict = f"not judged: {_REASONS[outcome.reason]}"
    else:
        verdict = "changed" if outcome.changed else "no change found"
        verdict += f" (score {outcome.score:.2f}, threshold {network.threshold:.2f})"
    changes = "  ".join(f"{lead} {round(uv):+}" for lead, uv in outcome.st_change_uv.items())
    return [
        f"{new.stem} against {old.stem}: {verdict}",
        f"  {'ST change, uV':<20}{changes}",
        *(f"  {name:<20}{value:+.1f}" for name, value in (outcome.differences or {}).items()),
        f"A score tells how much the change resembles {network.target}.",
        "This is research software: it gives no diagnosis.",
    ]
