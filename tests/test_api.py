import re

import streamer
from tests.brokers import ROOT

PAGE = (ROOT / "docs" / "python.md").read_text()


def test_every_public_name_exists_and_is_documented():
    for name in streamer.__all__:
        assert getattr(streamer, name) is not None
        assert f"`{name}" in PAGE


def test_the_documented_example_runs(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.S)
    exec(example, {})
    assert capsys.readouterr().out.splitlines()[-1] == "10.0 75.0 ('no_model',)"
