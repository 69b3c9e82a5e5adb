import numpy as np
import pytest
from scipy import stats

from pipeline.common.errors import InputError
from pipeline.models.catalogue import Limits
from pipeline.models.state import State
from tests.models.grid.cases import BINARY, CONTINUOUS, RATING, rows, simulated, spec, tallies


@pytest.mark.parametrize(
    ("name", "args", "keys", "share"),
    [
        ("beta", [2, 1.2], BINARY | {"above": 0.7}, stats.beta.sf(0.7, 2, 1.2)),
        ("beta", [0.02, 2], BINARY | {"below": 0.001}, stats.beta.cdf(0.001, 0.02, 2)),
        ("norm", [0.8, 0.2], BINARY | {"above": 0.9}, stats.norm.sf(0.5)),
        ("binom", [4, 0.5, 1], RATING | {"above": 3}, 5 / 16),
        ("binom", [4, 0.5, 1], RATING | {"between": [2, 4]}, 6 / 16),
        ("poisson", [2], CONTINUOUS | {"below": 2}, stats.poisson.cdf(1, 2)),
        ("cauchy", [], CONTINUOUS | {"outside": [-1, 1]}, 0.5),
    ],
)
def test_the_model_is_told_the_distribution_that_it_draws_from(name, args, keys, share):
    model = simulated(name, args, n=20_000, **keys)
    assert model.p == pytest.approx(share, abs=1e-6)
    assert model.draw((0, 1)).truth.mean() == pytest.approx(share, abs=4 * 0.5 / np.sqrt(20_000))
    assert model.blind().prior.known is None


@pytest.mark.parametrize(
    ("name", "args", "keys", "words"),
    [
        ("bta", [1, 1], BINARY | {"above": 0.5}, "did you mean 'beta'"),
        ("beta", [1], BINARY | {"above": 0.5}, r"it takes \[a, b, loc, scale\]"),
        ("beta", [-1, 1], BINARY | {"above": 0.5}, "does not accept"),
        ("beta", [2, 2], RATING | {"above": 3}, r"100% of .* as in \[2, 2, 1, 4\]"),
        ("beta", [2, 2], BINARY, "needs one of model.above"),
        ("norm", [], RATING | {"above": 3, "frequencies": [1, 2]}, "must be 5 numbers"),
    ],
)
def test_a_wrong_simulation_is_refused(name, args, keys, words):
    with pytest.raises(InputError, match=words):
        simulated(name, args, **keys)


def test_a_replay_takes_full_means_as_truth_and_draws_with_replacement():
    readings = tallies(np.array([2, 5, 7]), np.array([10, 10, 10]))
    model = spec(True, above=0.5, **BINARY).recorded(readings, Limits(True, None))
    draw = model.draw((0, 0))
    means = draw.read(State.start(model, 0, 1), np.full(3, 1e6)).readings
    assert np.sort(means) == pytest.approx([0.2, 0.5, 0.7], abs=0.002)
    assert draw.truth.tolist() == (means > 0.6).tolist()
    assert model.p == pytest.approx(1 / 3)


def test_a_continuous_replay_keeps_each_items_own_noise():
    readings = rows([0, 0, 0, 1], [-0.3, 0.1, 0.2, 4], [1, 1, 1, 10], [0, 0, 0, 90])
    model = spec(True, above=0, **CONTINUOUS).recorded(readings, Limits(True, None))
    draw = model.draw((0, 0))
    means, squares, freedom, _ = draw.read(State.start(model, 0, 1), np.full(2, 1e5))
    assert draw.truth.tolist() == [False, True]
    assert means == pytest.approx([0, 4], abs=0.04)
    assert squares / freedom == pytest.approx([0.14 / 3, 9], rel=0.02)
