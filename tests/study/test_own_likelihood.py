import sys

import numpy as np
import pytest
from scipy import stats

from pipeline import run
from tests.models.grid.groups.likelihoods import Counts, Gamma
from tests.support import assert_same_bits, contents

STUDY = (
    *("model=groups", "model.n=300", "policies=[na,olfc,optimal,ds,stb-0.7]", "B=4", "T=2"),
    *("seeds=3", "policy.olfc.calibration_trials=1", "figures=[]"),
)
FILE = """
from scipy import stats

class Energy:
    def __init__(self, shape=1):
        self.shape = shape

    def total(self, mean, units):
        return stats.gamma({factor} * self.shape * units, scale=mean / self.shape / {factor})
"""


@pytest.fixture
def sweep(client, store):
    return lambda *more, **options: run(*STUDY, f"store='{store}'", *more, client=client, **options)


def likelihood_of(total):
    return type("Own", (), {"total": staticmethod(total)})()


def test_a_restated_poisson_gives_the_built_ins_results(sweep, tmp_path):
    assert_same_bits(sweep(likelihood=Counts()), sweep(f"store='{tmp_path}/built-in.zarr'"))


def test_the_store_refuses_another_likelihood_and_grows_with_the_same(sweep, store):
    first = sweep("policies=[na]", likelihood=Gamma(0.5))
    before = contents(store)
    with pytest.raises(ValueError, match=r"model\.likelihood\.shape"):
        sweep("policies=[na]", likelihood=Gamma(2))
    for other in (None, Counts()):
        with pytest.raises(ValueError, match=r"model\.likelihood"):
            sweep("policies=[na]", likelihood=other)
    assert contents(store) == before
    more = sweep("policies=[na]", "seeds=4", likelihood=Gamma(0.5))
    assert np.array_equal(more.risk[..., :3], first.risk)


def test_a_file_reaches_the_workers_and_only_an_edit_that_matters_is_refused(
    sweep, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    file = tmp_path / "own_energy.py"
    study = "policies=[na]", "model.likelihood={_target_: own_energy.Energy, shape: 2}"

    def write(text):
        file.write_text(text)
        sys.modules.pop("own_energy", None)  # As in a new command.

    write(FILE.format(factor=1))
    sweep(*study)
    write(FILE.format(factor=1) + "# A comment.\n")
    assert (sweep(*study, "seeds=4").status == 1).all()
    write(FILE.format(factor=30))
    with pytest.raises(ValueError, match="overwrite"):
        sweep(*study, "seeds=5")


@pytest.mark.parametrize(
    ("total", "message"),
    [
        (lambda mean, units: mean * units, "must return a frozen distribution"),
        (lambda mean, units: stats.poisson, "frozen distribution"),
        (lambda mean, units: stats.poisson(float(mean) * units), "arrays that broadcast"),
        (lambda mean, units: stats.poisson(mean), "of shape"),
        (lambda mean, units: stats.norm(mean, units**-0.5), "must be the sum of the readings"),
        (lambda mean, units: stats.norm(mean * units, units), "in proportion to units"),
        (lambda mean, units: stats.cauchy(mean * units, units), "finite variance"),
        (lambda mean, units: stats.laplace(mean * units, units**0.5), "not sufficient"),
        (lambda mean, units: stats.norm(mean * units, mean * units**0.5), "not sufficient"),
    ],
)
def test_a_wrong_likelihood_is_refused_before_any_trial(sweep, store, total, message):
    with pytest.raises(ValueError, match=message):
        sweep(likelihood=likelihood_of(total))
    assert not store.exists()


@pytest.mark.parametrize(
    ("overrides", "likelihood", "message"),
    [
        ((), Counts, r"write Counts\(\)"),
        ((), object(), r"a method total\(mean, units\)"),
        (("model.likelihood=poison",), None, "poisson"),
        (("model.likelihood=bernoulli",), None, "model.means1 can be 2"),
        (("model.means1={distribution: norm, args: [2, 1]}",), None, "keep them in its range"),
    ],
)
def test_a_slip_in_naming_the_model_is_refused(sweep, overrides, likelihood, message):
    with pytest.raises(ValueError, match=message):
        sweep(*overrides, likelihood=likelihood)
