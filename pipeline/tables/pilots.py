"""Replicates without stages, and their labels if they have any: a pilot, or a replay's data."""

from pipeline.common.errors import InputError
from pipeline.tables.cells import Flags
from pipeline.tables.keys import TableKeys
from pipeline.tables.readers import keep_labelled
from pipeline.tables.readings import OUR_KEYS, Readings, read_readings
from pipeline.tables.sources import Source


def read_pilot(
    readings: Source, labels: Source | None = None, keys: TableKeys = OUR_KEYS
) -> tuple[Readings, Flags | None]:
    """The readings that were not lost. With labels, only those of the labelled items."""
    found = read_readings(readings, keys).without_lost()
    if labels is None:
        return found, None
    found, known = keep_labelled(found, labels, keys)
    if known.all() or not known.any():
        raise InputError("the labels hold one class only; both 0 and 1 are needed")
    return found, known
