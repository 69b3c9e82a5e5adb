from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipeline import State, run, summarize
from pipeline.models.recording import Recording
from pipeline.numerics.streams import generator
from pipeline.simulation.recorded_draw import RecordedDraw
from pipeline.tables.readings import read_readings
from tests.models.grid.cases import simulated

COPIES = 4000


def read_in_stages(row, *stages):
    """The states of many tests that all read one recorded item."""
    recording = Recording.of(read_readings(pd.DataFrame({"item": "a"} | row)), np.array([True]))
    model = simulated("norm", [], kind="continuous", above=0, n=COPIES)
    draw = RecordedDraw(recording, np.zeros(COPIES, int), (0,), generator((0,)))
    states = [State.start(model, 0, len(stages))]
    for units in stages:
        units = np.full(COPIES, float(units))
        states.append(states[-1].after(units, *draw.read(states[-1], units)))
    return states[1:]


def test_a_tally_is_read_without_replacement():
    part, whole = read_in_stages({"successes": [7], "trials": [20]}, 6, 14)
    seen = np.bincount(np.rint(6 * part.mean).astype(int), minlength=7)
    expected = COPIES * stats.hypergeom.pmf(np.arange(7), 20, 7, 6)
    assert (abs(seen - expected) < 4 * np.sqrt(expected) + 1).all()
    np.testing.assert_allclose(whole.mean, 0.35)
    np.testing.assert_allclose(whole.squares, 20 * 0.35 * 0.65)


def test_a_summary_gives_its_own_mean_and_the_spread_of_a_finite_sample():
    part, whole = read_in_stages({"value": [5.0], "units": [10], "sd": [2.0]}, 4, 6)
    assert part.mean.var() == pytest.approx(4 / 4 * (1 - 4 / 10), rel=4 * np.sqrt(2 / COPIES))
    assert (part.squares / 3).mean() == pytest.approx(4, rel=4 * np.sqrt(2 / 3 / COPIES))
    np.testing.assert_allclose(whole.mean, 5)


def test_single_replicates_report_their_spread():
    *_, whole = read_in_stages({"value": [1.5, 2.5, 4.0, 8.0]}, 1, 3)
    np.testing.assert_allclose(whole.squares, 4 * np.var([1.5, 2.5, 4, 8]))
    assert (whole.freedom == 3).all()


@pytest.mark.parametrize(
    ("longest", "earlier_reads"), [(12, 0), (12, 1), (12, 10), (40, 3), (200, 3), (400, 10)]
)
def test_replicates_come_in_the_order_of_a_whole_shuffle(longest, earlier_reads):
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, longest, 200)
    recording = Recording(rng.normal(size=lengths.sum()), lengths, lengths > 5)
    draw = RecordedDraw(recording, np.arange(200), (0,), generator((0,)))
    model = simulated("norm", [], kind="continuous", above=0, n=200)
    spent, units = rng.integers(0, 9, (2, 200)).astype(float)
    size = draw.nbytes
    for _ in range(earlier_reads):
        draw.read(State.start(model, 0, 2), rng.integers(0, 14, 200).astype(float))
    assert draw._depths.any() == (earlier_reads > 0 and longest <= 40)  # Only short ones are kept.
    assert draw.nbytes == size
    found = draw.read(State.start(model, 0, 2).after(spent, spent), units)
    for i in np.flatnonzero(units):
        shuffled = list(recording.values[recording.starts[i] :][: lengths[i]])
        for j in range(len(shuffled)):
            pick = j + int(draw._pool[draw._offsets[i] + j] * (len(shuffled) - j))
            shuffled[j], shuffled[pick] = shuffled[pick], shuffled[j]
        read = np.resize(shuffled, int(spent[i] + units[i]))[int(spent[i]) :]
        assert found.readings[i] == pytest.approx(read.mean())
        assert found.squares[i] == pytest.approx(read.var() * read.size)
    assert np.isnan(found.readings[units == 0]).all()


@pytest.mark.parametrize("length", [40, 200])
def test_threads_that_share_a_draw_read_what_one_would(length):
    values = np.random.default_rng(0).normal(size=COPIES * length)
    recording = Recording(values, np.full(COPIES, length), np.zeros(COPIES, bool))
    model = simulated("norm", [], kind="continuous", above=0, n=COPIES)

    def means(mapping):
        draw = RecordedDraw(recording, np.arange(COPIES), (0,), generator((0,)))
        stages = (np.full(COPIES, units) for units in np.arange(1.0, 41))
        return list(mapping(lambda u: draw.read(State.start(model, 0, 1), u).readings, stages))

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(means(map), means(pool.map))


def test_a_replay_of_tallies_needs_no_labels_and_takes_the_table_keys(client, store, tmp_path):
    right = np.random.default_rng(0).integers(0, 1001, 200)
    rows = pd.DataFrame({"id": np.arange(200) % 100, "run": np.arange(200) // 100, "right": right})
    rows.assign(asked=1001).to_csv(tmp_path / "counts.csv", index=False)
    question = "+experiment=replay", "model=threshold", "model.kind=binary", "model.above=0.5"
    data = f"data.readings={tmp_path}/counts.csv", "data.where.run=1"
    columns = "data.columns={item:id,successes:right,trials:asked}"
    study = "policies=[na,optimal,learnt]", "B=9", "T=3", "seeds=40", f"store={store}"
    ds = run(*question, *data, columns, *study, client=client).squeeze(["p0", "B"])
    assert ds.p0 == (right[100:] > 500).mean()
    found = summarize(ds)
    uniform, optimal = found.sel(policy="na", T=1), found.sel(policy="optimal", T=3)
    assert abs(optimal.loss - ds.bound.sel(T=3)) < 0.05 * optimal.loss + 3 * optimal.loss_se
    assert found.loss.sel(policy="learnt", T=3) < uniform.loss
