from importlib import import_module

import pytest
import yaml

import pipeline
from tests.support import ROOT


@pytest.mark.parametrize("command", ["sweep", "report", "plan"])
def test_each_command_prints_the_version(command, capsys):
    with pytest.raises(SystemExit) as stopped:
        import_module(f"pipeline.{command}").main(["--version"])
    assert (stopped.value.code, capsys.readouterr().out) == (0, f"{pipeline.__version__}\n")


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == pipeline.__version__
