import pytest
import tenacity


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "readings.csv"


@pytest.fixture
def short_waits(monkeypatch):
    waits = tenacity.wait_exponential(multiplier=0.002, exp_base=4)
    monkeypatch.setattr("pipeline.experiment.measuring.retries._WAITS", waits)
