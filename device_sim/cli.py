"""The `device-sim` command."""

import os

# The matrices here are tiny: threads in the linear algebra library would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import typer

from device_sim.load.command import load
from device_sim.replay import replay

app = typer.Typer(
    help="Stand in for wearable gateways: replay recordings, simulate patients, test under load.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (replay, load):
    app.command(context_settings={"auto_envvar_prefix": "STREAMER"})(_command)
