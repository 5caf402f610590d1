"""The `streamer` command. Each command imports its heavy parts only when it runs."""

import os

# The matrices here are tiny: threads in the linear algebra library would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import typer

from streamer.cli.analysis import analyze, compare
from streamer.cli.service import backup, demo, serve
from streamer.cli.training import download, evaluate, train

app = typer.Typer(
    help="A streaming ECG monitor. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (
    demo.demo,
    serve.serve,
    backup.backup,
    analyze.analyze,
    compare.compare,
    train.train,
    evaluate.evaluate,
    download.download,
):
    app.command(context_settings={"auto_envvar_prefix": "STREAMER"})(_command)
