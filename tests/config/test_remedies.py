"""Each way out that a refusal prints is taken, and must lead to a valid study."""

import re
import shlex

import pytest

from pipeline import sweep

THRESHOLD = "model=threshold model.kind=binary model.above=0.5 model.means.distribution=uniform"


@pytest.fixture
def attempt(tmp_path, monkeypatch, capsys):
    """Runs the command up to the point where a study would start, and gives its error, if any."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweep, "_run_and_report", lambda studies: None)
    (tmp_path / "FILE").write_text("item,value\na,1\n")

    def run(words):
        status = sweep.main(words)
        return capsys.readouterr().err if status else None

    return run


def remedies_in(message, slip):
    """The overrides and flags that a message offers, after it has named the fault."""
    advice = re.split(r"; |, as in ", message, maxsplit=1)[1]
    found = re.findall(r"'\+?[\w.]+=[^']+'|--multirun(?: [\w.]+=\S+)?|\+?[\w.]+=[^\s;]+", advice)
    return [shlex.split(remedy.rstrip(",.")) for remedy in found if remedy != slip]


@pytest.mark.parametrize(
    ("context", "slip", "count"),
    [
        ("", "B=1,2", 2),
        ("", "B=choice(1,2)", 2),
        ("", "p0=0.1,0.2", 2),
        ("", "policies=na,olfc", 2),
        ("", "policy.st.rho=0.5,0.6", 2),
        ("", "model.noise_var=1,2", 1),
        ("", "seeds=range(2,4)", 1),
        ("", "store=a.zarr,b.zarr", 1),
        ("", "policy=olfc", 1),
        ("", "experiment=fig3", 1),
        ("", "rerun=olfc", 1),
        ("", "hydra.run.dir=out", 1),
        ("", "hydra.mode=MULTIRUN", 1),
        ("", "hydra/launcher=joblib", 1),
        ("cluster=remote", "cluster.address=null", 1),
        (
            THRESHOLD,
            "policies=[olfc]",
            1,
        ),
    ],
)
def test_every_printed_remedy_works(attempt, context, slip, count):
    remedies = remedies_in(attempt([*context.split(), slip]), slip)
    assert len(remedies) == count
    for remedy in remedies:
        words = [slip, *remedy] if remedy == ["--multirun"] else remedy
        assert attempt([*context.split(), *words]) is None
