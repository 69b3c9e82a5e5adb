"""The reference pages name every key, option and public function, and each only once."""

import inspect
import re

import pytest
import yaml

import pipeline
from pipeline import report, sweep
from pipeline.common.fields import FIGURES
from pipeline.config.compose import BUILT_IN
from pipeline.config.truth import OWN_KEYS
from pipeline.policies.catalogue import POLICIES
from tests.support import ROOT


def page(name):
    return (ROOT / "docs/reference" / name).read_text(encoding="utf-8")


def entries(text):
    """The names in the first column of each table."""
    cells = re.findall(r"^\| (.*?) \|", text, re.M)
    return [name for cell in cells for name in re.findall(r"`([^` ]+)[^`]*`", cell)]


def leaves(node, key):
    if not (isinstance(node, dict) and node) or key == "cluster.options":
        return {key}
    return {leaf for name, value in node.items() for leaf in leaves(value, f"{key}.{name}")}


def study_keys():
    config = yaml.safe_load((BUILT_IN / "config.yaml").read_bytes())
    keys = {"+experiment", "model", "policy", "cluster"}
    keys |= {key for name, node in config.items() for key in leaves(node, name)}
    for group in "model", "cluster":
        for file in BUILT_IN.glob(f"{group}/*.yaml"):
            keys |= leaves(yaml.safe_load(file.read_bytes()), group)
    for label, entry in POLICIES.items():
        keys |= {f"policy.{'LABEL' if k == 'posterior' else label}.{k}" for k in entry.settings}
    keys |= {f"truth.{key}" for key in ("KEY", *OWN_KEYS)}
    keys |= {"vary.KEY", "titles.LABEL", "metrics.NAME._target_"}
    keys |= {"policy.LABEL.T", "policy.LABEL._target_"}
    return keys - {"defaults", "truth", "vary", "titles", "metrics"}


def test_every_key_of_a_study_has_one_entry():
    assert sorted(entries(page("study.md"))) == sorted(study_keys())


@pytest.mark.parametrize("command", [sweep, report], ids=["sweep", "report"])
def test_every_option_has_one_entry(command, capsys):
    with pytest.raises(SystemExit):
        command.main(["--help"])
    options = capsys.readouterr().out.split("\noptions:\n")[1].split("\n\n")[0]
    flags = set(re.findall(r"(?:^  |, )(--[\w-]+)", options, re.M)) - {"--help", "--version"}
    section = page("study-commands.md").split(f"## {command.__name__.split('.')[-1]}\n")[1]
    table = section.split("| Option |")[1].split("\n\n")[0]
    assert sorted(name for name in entries(table) if name.startswith("--")) == sorted(flags)


def test_every_policy_has_one_entry():
    guide = (ROOT / "docs/studies.md").read_text(encoding="utf-8")
    table = guide.split("| Label |")[1].split("\n\n")[0]
    assert sorted(entries(table)) == sorted(POLICIES)


def test_every_figure_has_one_entry():
    assert sorted(entries(page("study-commands.md").split("### Figures")[1])) == sorted(FIGURES)


def test_every_public_name_has_one_entry():
    assert sorted(re.findall(r"^### (.*)$", page("python.md"), re.M)) == sorted(pipeline.__all__)
    assert "`pipeline.__version__`" in page("python.md")


# A plan's keys have their own page, and the other classes are never called by users.
@pytest.mark.parametrize("name", [n for n in pipeline.__all__ if n.islower()] + ["Belief", "Wait"])
def test_signatures_are_the_real_ones(name):
    signature = inspect.signature(getattr(pipeline, name))
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    shown = f"`{name}{inspect.Signature(bare)}`".replace("'", '"')
    assert shown in page("python.md")
