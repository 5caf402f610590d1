"""`python -m ecg_gateway` is the same as `ecg-gateway`."""

from ecg_gateway.cli import app

app(prog_name="ecg-gateway")
