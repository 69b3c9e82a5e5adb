import pytest

from pipeline.experiment.measuring import settings


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "readings.csv"


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.setattr(settings, "_FIRST_WAIT", 0.002)
