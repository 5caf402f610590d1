"""The sinks that the service has."""

from streamer.service.sinks.base import Sink
from streamer.service.sinks.fhir import FhirSink
from streamer.service.sinks.mqtt import MqttSink
from streamer.service.sinks.webhook import WebhookSink

SINKS: list[type[Sink]] = [MqttSink, WebhookSink, FhirSink]
