"""Sending a message to a step's receiver: a webhook, or any service that Apprise knows."""

import asyncio
import logging
import warnings
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from streamer.config.escalation import Step
from streamer.service.escalation.message import Message
from streamer.service.sinks.base import DeliveryError
from streamer.service.sinks.posting import open_session, post_json

if TYPE_CHECKING:
    from apprise import Apprise

Send = Callable[[Message], Awaitable[None]]
"""Raises `DeliveryError`."""


def check_receivers(steps: Iterable[Step]) -> None:
    """Raise `ValueError` for a step that Apprise cannot serve. Nothing is sent."""
    for step in steps:
        if not step.is_webhook:
            _load_apprise(step)


@asynccontextmanager
async def open_receiver(step: Step, most_at_once: int) -> AsyncIterator[Send]:
    """Each receiver has its own connections or threads, so one that hangs delays nothing else."""
    if step.is_webhook:
        async with open_session() as session:
            yield lambda message: post_json(session, step.url, message.payload)
        return
    threads, loop = ThreadPoolExecutor(most_at_once, "apprise"), asyncio.get_running_loop()
    try:
        yield lambda message: loop.run_in_executor(threads, _notify, step, message)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _notify(step: Step, message: Message) -> None:
    # The format makes Apprise escape the text for services that take HTML.
    if not _load_apprise(step).notify(message.text, message.title, "failure", body_format="text"):
        raise DeliveryError("Apprise could not deliver it")


def _load_apprise(step: Step) -> "Apprise":
    name = f"step {step.number} of --escalate"
    if not find_spec("apprise"):
        raise ValueError(
            f"{name} is not an http(s) URL, so it needs the 'apprise' extra: "
            "pip install '.[apprise]'"
        )
    for log in map(logging.getLogger, ("apprise", "urllib3")):  # they quote URLs and answers
        log.disabled, log.propagate = True, False
    warnings.filterwarnings("ignore", module="urllib3")
    from apprise import Apprise

    service = Apprise.instantiate(step.url)
    if service is None:
        raise ValueError(f"Apprise does not understand the URL in {name}")
    if not service.enabled:
        raise ValueError(f"Apprise lacks a library that it needs for {name}")
    return Apprise(service)
