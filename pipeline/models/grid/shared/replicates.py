"""Which of a user's readings differ by their own noise alone, and so show its shape."""

from typing import TYPE_CHECKING

import numpy as np

from pipeline.models.grid.batches import BatchTotals, batch_numbers, batches_of
from pipeline.models.grid.readings import PlainRows
from pipeline.models.grid.shared.copies import are_copies

if TYPE_CHECKING:
    from pipeline.tables.readings import Readings


def replicates(readings: "Readings") -> PlainRows:
    """The rows, with one `index` for each such set. That is a batch, if batches vary inside."""
    kept = ~np.isnan(readings.value)
    rows = PlainRows(readings.index, readings.value, readings.units, readings.squares).only(kept)
    numbers = batch_numbers(rows, readings.stage[kept], readings.batch[kept], readings.call[kept])
    batches = BatchTotals.of(batches_of(rows, numbers, 0 * numbers), len(readings.items))
    if are_copies(batches):
        return PlainRows(batches.item, batches.mean, 0 * batches.units + 1, 0 * batches.units)
    return rows._replace(index=numbers) if batches.shows_noise else rows
