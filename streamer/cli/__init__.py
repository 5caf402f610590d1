"""The `streamer` command. Slow imports wait until a command runs, so that `--help` is quick."""

import os

# The matrices are so small that extra threads in the linear algebra library only waste CPU time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import typer

from streamer.cli.analysis import analyze, compare, compile
from streamer.cli.service import backup, demo, salvage, serve, user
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
    salvage.salvage,
    analyze.analyze,
    compare.compare,
    train.train,
    evaluate.evaluate,
    download.download,
):
    app.command(context_settings={"auto_envvar_prefix": "STREAMER"})(_command)
app.command("compile")(compile.compile_kernels)
app.add_typer(user.app, name="user")
