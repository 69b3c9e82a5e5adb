import pytest
import tenacity

from pipeline.experiment.experiment import Experiment


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "readings.csv"


@pytest.fixture
def short_waits(monkeypatch):
    waits = tenacity.wait_exponential(multiplier=0.002, exp_base=4)
    monkeypatch.setattr("pipeline.experiment.measuring.retries._WAITS", waits)


@pytest.fixture
def forecast():
    """Ask for this to keep the closing comparison, which takes longer than most of these runs."""


@pytest.fixture(autouse=True)
def _no_forecast(request, monkeypatch):
    if "forecast" not in request.fixturenames:
        monkeypatch.setattr(Experiment, "uniform_budget", lambda _: None)
