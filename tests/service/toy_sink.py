"""A whole sink in one file. It appends results and alerts to the file that `TOY_SINK` names.

It fails for as long as a file with the same name and the suffix `.down` exists.
"""

import os
from pathlib import Path

from streamer.service.sinks.base import DeliveryError, Sink
from streamer.service.sinks.catalog import SINKS


class FileSink(Sink):
    name = "toy"
    retry_s = (0.1, 0.5)

    def accepts(self, message):
        return message.channel in ("results", "alerts")

    async def deliver(self, batch):
        path = Path(os.environ["TOY_SINK"])
        if path.with_suffix(".down").exists():
            raise DeliveryError("it is down")
        with path.open("a") as file:  # noqa: ASYNC230
            file.writelines(f"{message.payload}\n" for message in batch)


SINKS.append(FileSink)
