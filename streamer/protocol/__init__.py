"""What travels between gateways, the service and its consumers: types and codecs."""
