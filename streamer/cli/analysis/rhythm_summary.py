"""The lines about rhythm in the summary that `analyze` prints."""

from streamer.protocol.events import format_elapsed
from streamer.views.rhythm_tally import RhythmTally

_CLASSES = {"N": "normal", "S": "supraventricular", "V": "ventricular", "Q": "paced or unknown"}


def describe_rhythm(tally: RhythmTally) -> list[tuple[str, str]]:
    found = tally.view()
    if not found["seconds"]:
        return [("Rhythm", "unknown")]
    seconds = sorted(found["seconds"].items(), key=lambda each: -each[1])
    seconds += [("not judged", found["unjudged_s"])] * bool(found["unjudged_s"])
    times = (f"{name.replace('_', ' ')} {format_elapsed(each)}" for name, each in seconds)
    beats = (f"{count} {_CLASSES[label]}" for label, count in found["beats"].items())
    runs = f"{found['runs']} of 3 or more ventricular beats; the longest has {found['longest_run']}"
    pauses = f"{found['pauses']} of 3 s or more; the longest lasts {found['longest_pause_s']} s"
    return [
        ("Rhythm", ", ".join(times)),
        ("AF burden", f"{found['af_burden']:.1%} of the judged time"),
        ("Beats", ", ".join(beats)),
        ("Runs", runs if found["runs"] else "none"),
        ("Pauses", pauses if found["pauses"] else "none"),
    ]
