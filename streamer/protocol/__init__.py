"""The messages between gateways, the service and its consumers: their types and encodings."""
