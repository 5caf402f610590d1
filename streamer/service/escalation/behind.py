"""Telling the receivers that the analysis is behind. Urgent alerts are then late too, and so their
own escalation cannot be relied on."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping

from streamer.config.escalation import Step
from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION
from streamer.service.escalation.message import Message
from streamer.service.escalation.receivers import open_receiver
from streamer.service.lateness.behind import Behind
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import until_first_ends
from streamer.service.sinks.base import DeliveryError
from streamer.service.summary import DeviceSummary

_log = logging.getLogger(__name__)

_TICK_S, _RETRY_S = 0.5, 10.0
_SAME_EPISODE_S = 60.0  # a recovery that is shorter than this does not start the steps again


class BehindEscalator:
    """Falling behind counts as an urgent alert that nobody can acknowledge. Each step is told once,
    if the analysis is behind for one of its devices when the step is due."""

    def __init__(
        self,
        instance: str,
        behind: Callable[[], Behind | None],
        summaries: Mapping[str, DeviceSummary],
        metrics: Metrics,
    ) -> None:
        self._instance = instance
        self._behind = behind
        self._summaries = summaries
        self._metrics = metrics

    async def run(self, steps: tuple[Step, ...]) -> None:
        """Work until cancelled."""
        await until_first_ends(map(self._serve, steps))

    async def _serve(self, step: Step) -> None:
        since, seen_at, is_told = 0.0, 0.0, False
        async with open_receiver(step, 1) as send:
            while True:
                await asyncio.sleep(_TICK_S)
                if not (behind := self._behind_for(step)):
                    continue
                if (now := time.time()) - seen_at > _SAME_EPISODE_S:
                    since, is_told = now, False
                seen_at = now
                if is_told or now - since < step.after_s:
                    continue
                try:
                    await send(self._compose(step, behind))
                    is_told = True
                except Exception as error:  # no failure here may stop the monitoring
                    cause = error if isinstance(error, DeliveryError) else type(error).__name__
                    _log.error("the receiver of escalation step %d fails: %s", step.number, cause)
                self._metrics.escalations.labels("delivered" if is_told else "failed").inc()
                await asyncio.sleep(0 if is_told else _RETRY_S)

    def _behind_for(self, step: Step) -> Behind | None:
        behind, summaries = self._behind(), self._summaries
        if behind is None or step.ward is None:
            return behind
        return behind.only(lambda name: name in summaries and step.covers(summaries[name].ward))

    def _compose(self, step: Step, behind: Behind) -> Message:
        place, headline = f" on ward {step.ward}" if step.ward else "", behind.headline()
        text = f"The ECG service cannot keep up{place}: {behind}."
        escalation = {"step": step.number, "reason": "behind", "ward": step.ward}
        body = {"v": VERSION, "type": "service", "instance": self._instance, "behind": headline}
        body["escalation"] = escalation | {"since": headline["since"], "text": text}
        return Message(f"ECG alerts are late{place}", text, to_json(body))
