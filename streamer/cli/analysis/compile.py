"""`streamer compile`."""

from importlib import import_module
from pathlib import Path


def compile_kernels() -> None:
    """Compile the whole analysis for this processor, so that no later command has to."""
    from streamer.dsp.kernels.compiler import load_kernels

    package = Path(__file__).parents[2]
    for path in sorted(package.rglob("*.py")):
        if b"\n@kernel\n" in path.read_bytes().replace(b"\r", b""):
            import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
    load_kernels()
