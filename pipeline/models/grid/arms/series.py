"""Users' readings in two arms, as a series for each item and arm."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pipeline.tables.readings import Readings


def by_series(readings: "Readings") -> "Readings":
    """Each item becomes two: its first arm, and then its second."""
    names = [f"{item} in {arm}" for item in readings.items for arm in readings.arms]
    return replace(readings, items=names, index=2 * readings.index + readings.arm)


def check_arms(readings: "Readings") -> None:
    """Raises InputError if there are readings, but none in one of the arms."""
    for number, arm in enumerate(readings.arms):
        if len(readings) and not np.any(readings.arm == number):
            raise readings.error(
                0,
                f"no row is of the arm {arm!r}; correct its name under `arms`, or give its "
                "readings too",
            )


def check_pairs(readings: "Readings") -> None:
    """Raises InputError unless every item has readings in both arms."""
    check_arms(readings)
    counts = np.bincount(by_series(readings).index, minlength=2 * len(readings.items))
    for item, arm in np.argwhere(counts.reshape(-1, 2) == 0)[:1]:
        raise readings.error(
            int(np.argmax(readings.index == item)),
            f"{readings.items[item]!r} has no readings in the arm {readings.arms[arm]!r}, so a "
            "replay has no truth for it; add some, or leave the item out",
        )
