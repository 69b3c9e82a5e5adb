from tests.docs.pages import follow
from tests.support import ROOT


def test_the_tutorial_runs_as_printed(tmp_path):
    assert follow(ROOT / "docs/tutorials/first-study.md", tmp_path) == 5
    assert (tmp_path / "results/counts-figures/errors.pdf").is_file()
