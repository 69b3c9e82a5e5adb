"""Public measurements are read as published, and agree with pandas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables.keys import TableKeys
from pipeline.tables.pilots import read_pilot
from pipeline.tables.readings import read_readings

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.skipif(not DATA.is_dir(), reason="needs the public measurements in ../shared/data"),
]

SCREEN = {"item": "GENE", "value": ["T18A", "T18B", "T18C"]}
PROBLEMS = {"item": "example_id", "successes": "correct", "trials": "count"}
TESTS = {"item": "Test", "successes": "NumPassingRuns", "failures": "NumFailingRuns"}


def assert_totals(readings, units, sums):
    assert readings.items == list(map(str, units.index))
    np.testing.assert_array_equal(np.bincount(readings.index, readings.units), units)
    totals = np.bincount(readings.index, readings.units * readings.value)
    np.testing.assert_allclose(totals, sums, atol=1e-9)


@pytest.mark.parametrize("name", ["sentiment-readings.csv", "captions-readings.csv.gz"])
def test_votes_and_ratings(name):
    readings = read_readings(DATA / name)
    groups = pd.read_csv(DATA / name).groupby("item", sort=False)["value"]
    assert_totals(readings, groups.size(), groups.sum())
    path = DATA / f"{name.partition('-')[0]}-labels.csv"
    labels = pd.read_csv(path, index_col="item")["label"]
    np.testing.assert_array_equal(read_pilot(DATA / name, path)[1], labels[readings.items])


def test_a_screen_with_replicates_side_by_side():
    path = DATA / "hap1-fold-changes.tsv.gz"
    keys = TableKeys.checked(SCREEN | {"label": "essential"})
    readings = read_readings(path, keys)
    groups = pd.read_csv(path, sep="\t").groupby("GENE", sort=False)
    assert_totals(readings, 3 * groups.size(), groups.sum().sum(axis=1))
    with pytest.warns(InputWarning, match="labels 1,443 of the 18,052 items"):
        kept, labels = read_pilot(path, DATA / "hap1-labels.csv", keys)
    essential = pd.read_csv(DATA / "hap1-labels.csv", index_col="GENE")["essential"]
    np.testing.assert_array_equal(labels, essential[kept.items])


def test_tallies_of_two_models():
    path = DATA / "math500-counts.csv"
    rows = pd.read_csv(path, index_col="example_id").query("model == 'qwen3-8b'")
    readings = read_readings(path, TableKeys.checked(PROBLEMS, {"model": "qwen3-8b"}))
    assert_totals(readings, rows["count"], rows["correct"])
    with pytest.raises(InputError, match="pooled over model"):
        read_readings(path, TableKeys.checked(PROBLEMS))


def test_tallies_of_224_million_runs():
    path = DATA / "flaky-tests.csv.gz"
    with pytest.warns(InputWarning, match="check_boolean' and .*check_Boolean' are read as two"):
        readings = read_readings(path, TableKeys.checked(TESTS))
    rows = pd.read_csv(path, index_col=1)
    assert_totals(readings, rows.NumPassingRuns + rows.NumFailingRuns, rows.NumPassingRuns)
    assert len(readings) <= 2 * len(rows)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("hap1-fold-changes.tsv.gz", SCREEN),
        ("math500-counts.csv", PROBLEMS),
        ("flaky-tests.csv.gz", TESTS),
    ],
)
def test_the_guess_is_right(name, columns):
    with pytest.raises(InputError) as refusal:
        read_readings(DATA / name)
    assert TableKeys.from_flags(str(refusal.value).splitlines()[-1]) == TableKeys.checked(columns)


def test_two_models_are_arms_only_if_that_is_asked():
    paths = [DATA / "math500-counts.csv", DATA / "math500-qwen3-4b.csv"]
    arms = ["qwen3-4b", "qwen3-8b"]
    readings = read_readings(paths, TableKeys.checked(PROBLEMS | {"arm": "model"}), arms=arms)
    correct = pd.concat(map(pd.read_csv, paths)).groupby("model")["correct"].sum()
    assert np.bincount(readings.arm, readings.units * readings.value).tolist() == [*correct[arms]]
    with pytest.raises(InputError, match=r"qwen3-4b.csv, row 2: .* pooled over model"):
        read_readings(
            paths, TableKeys.checked(PROBLEMS, {"model": {"not": "llama-3.1-8B-instruct"}})
        )


@pytest.mark.parametrize("batch", [{}, {"batch": "fork"}])
def test_forks_are_no_condition(batch):
    path, titles = DATA / "jmh-forks.csv.gz", [f"i{number}" for number in range(1, 101)]
    readings = read_readings(
        path, TableKeys.checked({"item": "benchmark", "value": titles, **batch})
    )
    np.testing.assert_allclose(readings.value, pd.read_csv(path)[titles].to_numpy().ravel())
    assert len(set(readings.batch)) == (10 if batch else 1)
