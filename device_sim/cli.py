"""The `device-sim` command."""

import os

# The matrices here are tiny, so extra threads in the linear algebra library only waste CPU.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import typer

from device_sim.load.command import load
from device_sim.replay import replay

app = typer.Typer(
    help="Simulate ECG gateways: replay recordings, simulate patients, or run a load test.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (replay, load):
    app.command(context_settings={"auto_envvar_prefix": "STREAMER"})(_command)
