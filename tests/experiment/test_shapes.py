"""The same readings give the same answers, in whatever shape and format they are kept."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline import Plan, decide, fit

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "jsonl": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, double_precision=15
    ),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
QUESTIONS = (
    {"kind": "binary", "above": 0.5},
    {"prior": {"p": 0.4, "mu0": 0.2, "mu1": 0.8, "var0": 0.01, "var1": 0.01}, "noise_var": 0.2},
)


def shapes(votes):
    """(frame, columns) for each shape, from a list of readings for each item."""
    names = [f"q{i}" for i in range(len(votes))]
    long = pd.DataFrame({"id": names, "y": votes}).explode("y").astype({"y": int})
    wide = pd.DataFrame(map(pd.Series, votes)).add_prefix("r")
    yes, count = np.array([sum(v) for v in votes]), np.array([len(v) for v in votes])
    tally = pd.DataFrame({"id": names, "yes": yes, "no": count - yes, "all": count})
    summary = long.groupby("id", sort=False)["y"].agg(["mean", "count", "std"]).reset_index()
    yield long, {"value": "y"}
    yield long.assign(y=long["y"].map({0: "Fail", 1: "PASS"})), {"value": "y"}
    yield wide.assign(id=names), {"value": list(wide)}
    yield tally, {"successes": "yes", "trials": "all"}
    yield tally, {"successes": "yes", "failures": "no"}
    yield tally, {"counts": {0: "no", 1: "yes"}}
    yield summary, {"value": "mean", "units": "count", "sd": "std"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=4)
@given(st.lists(st.lists(st.integers(0, 1), min_size=2, max_size=6), min_size=5, max_size=9))
def test_every_shape_and_format_gives_the_same_verdicts(tmp_path_factory, votes):
    folder, expected = tmp_path_factory.mktemp("shapes"), {}
    for frame, columns in shapes(votes):
        for suffix, write in WRITERS.items():
            write(frame, path := folder / f"readings.{suffix}")
            for number, question in enumerate(QUESTIONS):
                found = decide(Plan(**question, columns={"item": "id"} | columns), path)
                first = expected.setdefault(number, found)
                assert found["item"].tolist() == first["item"].tolist()
                np.testing.assert_allclose(found["probability"], first["probability"], atol=1e-6)
                clear = abs(first["probability"] - 0.5) > 1e-6
                assert (found["decision"] == first["decision"])[clear].all()


@pytest.mark.parametrize("labelled", [False, True])
def test_a_pilot_of_summaries_fits_as_its_replicates_do(labelled):
    rng, truth = np.random.default_rng(0), np.arange(80) % 4 == 0
    long = pd.DataFrame(
        {"item": np.repeat(np.arange(80), 4), "value": rng.normal(3 * truth.repeat(4))}
    )
    summary = long.groupby("item")["value"].agg(value="mean", units="count", sd="std").reset_index()
    labels = pd.DataFrame({"item": np.arange(80), "label": truth}) if labelled else None
    whole, brief = fit(long, labels), fit(summary, labels)
    assert brief.prior == pytest.approx(whole.prior, abs=1e-6)
    assert brief.noise_var == pytest.approx(whole.noise_var)
    with pytest.raises(ValueError, match="Add a column `sd`"):
        fit(summary.drop(columns="sd"), labels)
