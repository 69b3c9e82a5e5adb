import inspect
import re

import pytest

from pipeline import Plan
from pipeline.plan import main
from pipeline.tables.keys import CHECKS, ROLES
from tests.docs.pages import follow
from tests.support import ROOT

DOCS = ROOT / "docs"
PAGES = [DOCS / "tutorials/first-experiment.md", *sorted(DOCS.glob("recipes/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_works_as_printed(page, tmp_path):
    assert follow(page, tmp_path) > 0


def first_cells(text):
    return " ".join(re.findall(r"^\| (`.*?) \|", text, re.M))


def test_the_reference_has_each_key_of_a_plan_once():
    page = (DOCS / "reference/plan.md").read_text(encoding="utf-8")
    keys = page.partition("## The tables that come out")[0]
    listed = re.findall(r"`(\w+)`", first_cells(keys))
    assert sorted(listed) == sorted(inspect.signature(Plan).parameters)
    for key, words in ("columns", ROLES), ("accept", CHECKS):
        row = re.search(rf"^\| `{key}` .*", keys, re.M)[0]
        assert [word for word in words if f"`{word}`" not in row] == []


def test_the_reference_has_each_command_and_each_of_its_options_once(capsys):
    def help_of(*command):
        with pytest.raises(SystemExit):
            main([*command, "--help"])
        return capsys.readouterr().out

    page = (DOCS / "reference/plan-command.md").read_text(encoding="utf-8")
    sections = dict(re.findall(r"^## (\w+)\n(.*?)(?=^## |\Z)", page, re.M | re.S))
    assert list(sections) == re.findall(r"^    (\w+)  ", help_of(), re.M)
    sections["run"] += sections["decide"]
    for command, section in sections.items():
        listed = re.findall(r"--[\w-]+", first_cells(section))
        assert sorted(listed) == sorted(re.findall(r"^  (--[\w-]+)", help_of(command), re.M))
