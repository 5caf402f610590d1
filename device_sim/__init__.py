"""A stand-in for wearable gateways: it replays recordings and simulates patients."""
