"""A gateway from a sensor to the service. It keeps the signal on disk until that is receipted."""

from ecg_gateway.gateway import Gateway
from ecg_gateway.spool import GatewayError

__all__ = ["Gateway", "GatewayError"]
