import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from pipeline.common.errors import InputError
from pipeline.models.grid.diagnosis import diagnose
from pipeline.models.grid.forecast import Forecast
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.summary import PriorSummary
from pipeline.models.state import State
from pipeline.policies.learnt import Learnt
from tests.models.grid.cases import (
    BINARY,
    CONTINUOUS,
    checked,
    experiment,
    rows,
    simulated,
    tallies,
)


def coins(law, n, trials, above, **more):
    rng = np.random.default_rng(0)
    successes = rng.binomial(trials, law.rvs(n, random_state=rng))
    return experiment(tallies(successes, trials), n, above=above, **BINARY, **more)


@pytest.mark.parametrize(
    ("a", "b", "trials", "above"), [(5, 5, 12, 0.6), (0.4, 0.4, 12, 0.5), (0.3, 200, 5000, 0.001)]
)
def test_the_distribution_is_recovered_from_noisy_readings(a, b, trials, above):
    law = stats.beta(a, b)
    state = coins(law, 20_000, trials, above)
    facts = PriorSummary.of(state.problem, state).facts()
    assert facts["share"] == pytest.approx(law.sf(above), abs=0.015)
    assert facts["mean"] == pytest.approx(law.mean(), rel=0.04)
    assert facts["quantiles"][2:] == pytest.approx(law.ppf([0.5, 0.75, 0.95]), rel=0.1)


def test_each_label_gets_a_distribution():
    rng = np.random.default_rng(0)
    labels = rng.random(4000) < 0.3
    pilot = tallies(
        rng.binomial(20, np.where(labels, rng.beta(5, 2, 4000), rng.beta(1, 4, 4000))), 20
    )
    model = Threshold.asked(*checked(BINARY), 100, pilot=pilot, labels=labels)
    known = model.prior.known
    assert model.p == pytest.approx(labels.mean())
    assert np.average(known.means, weights=known.null) == pytest.approx(1 / 5, abs=0.015)
    assert np.average(known.means, weights=known.alternative) == pytest.approx(5 / 7, abs=0.015)
    forecast = Forecast(model, State.start(model, 0, 1))
    assert (
        0 < forecast.floor < forecast.adaptive(500, 3) < forecast.uniform(500) < forecast.unmeasured
    )


def test_a_question_needs_a_boundary_or_labels():
    with pytest.raises(InputError, match="give above, below, between or outside"):
        Threshold.asked(*checked(BINARY), 10)


@pytest.mark.parametrize(
    ("law", "n", "trials", "above", "words"),
    [
        (stats.beta(0.02, 2), 5000, 30, 0.01, "read 0 every time.*About 300 readings"),
        (stats.beta(2, 0.02), 5000, 30, 0.99, "read 1 every time"),
        (stats.beta(1, 1), 2000, 1, 0.5, "fit them equally well"),
        (stats.beta(0.02, 2), 5000, 400, 0.01, None),
        (stats.beta(1, 1), 2000, 16, 0.5, None),
        (stats.beta(1, 1), 20, 16, 0.5, None),
    ],
)
def test_a_promise_without_support_is_noticed(law, n, trials, above, words):
    state = coins(law, n, trials, above)
    message = diagnose(state.problem, state)
    if words is None:
        assert message is None
    else:
        assert all(part in message for part in words.split(".*"))


def test_a_forecast_from_a_first_stage_is_near_the_truth_and_falls_smoothly():
    state = coins(stats.beta(2, 1.2), 10_000, 8, 0.7)
    forecast, budgets = Forecast(state.problem, state), 10_000 * np.geomspace(3, 300, 25)
    told = simulated("beta", [2, 1.2], above=0.7, n=10_000, **BINARY)
    assert forecast.adaptive(3e5, 3) == pytest.approx(told.program(3e5, 3).bound, rel=0.1)
    for losses in [*map(forecast.uniform, budgets)], [forecast.adaptive(b, 3) for b in budgets]:
        assert (np.diff(losses) < 0).all()


def test_the_summary_shows_the_shares_and_the_threshold():
    state = coins(stats.beta(2, 1.2), 2000, 20, 0.7)
    summary, axes = PriorSummary.of(state.problem, state), Figure().subplots()
    summary.draw(axes)
    yes = axes.patches[1].get_data()
    assert (yes.values - yes.baseline).sum() == pytest.approx(summary.facts()["share"])
    assert axes.lines[0].get_xdata()[0] == 0.7
    assert "40,000 binary readings of 2,000 items" in str(summary)


def test_the_number_of_threads_changes_no_bit():
    rng, index = np.random.default_rng(0), np.arange(3000).repeat(3)
    readings, found = rows(index, rng.normal(rng.normal(size=3000)[index])), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            state = experiment(readings, 3000, 30_000, 3, above=0.5, **CONTINUOUS)
            found.append([state.log_odds, Learnt().allocate(state)])
            assert {each["num_threads"] for each in threadpool_info()} == {threads}
    assert np.array_equal(*found)
