"""A store of the threshold model that release 0.2.0 made, whose `learnt` has since changed."""

import shutil

import pytest

from pipeline import load, run
from tests.support import ROOT

MODEL = "model=threshold", "model.kind=binary", "model.above=0.5", "model.n=60"
STUDY = *MODEL, "policies=[optimal,learnt]", "B=8", "T=3", "seeds=3", "figures=[]"


def test_it_opens_whole_and_only_learnt_refuses_to_extend(client, store):
    shutil.copytree(ROOT / "tests" / "store" / "threshold.zarr", store)
    before = load(store)
    assert before["loss"].sel(T=3).count() == 4
    assert before["risk"].sel(policy="learnt", T=3, seed=0).item() == pytest.approx(6.63045968574)
    with pytest.raises(ValueError, match=r"(?s)Policy learnt has changed.*overwrite=\[learnt\]"):
        run(*STUDY, f"store='{store}'", client=client)
    after = run(*STUDY, f"store='{store}'", "overwrite=[learnt]", client=client)
    assert after["loss"].sel(T=3).count() == 6
    assert (
        after["risk"]
        .sel(policy="optimal", seed=[0, 1])
        .equals(before["risk"].sel(policy="optimal"))
    )
