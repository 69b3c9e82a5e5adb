"""A measurement that keeps its own count of calls."""

import re
import time

import pandas as pd

from pipeline import Plan

ITEMS = [f"item{number}" for number in range(30)]


def small_plan(**changes):
    keys = {"items": ITEMS, "kind": "binary", "above": 0.5, "budget": 240, "stages": 2}
    return Plan(**keys | changes)


def coin(item, units, rng):
    return rng.random(units) < (int(item[4:]) + 0.5) / 30


def logged(path, function=coin):
    """`function` also gets the number of earlier tries, if it takes four arguments."""

    def measure(item, units, rng):
        name = f"{item}:{rng.bit_generator.state['state']['state']:x}"
        tries = path.read_text().count(name) if path.exists() else 0
        with path.open("a") as file:
            file.write(f"{name},{item},{units},{time.time()}\n")
        return function(*(item, units, rng, tries)[: function.__code__.co_argcount])

    measure.__name__, measure.__module__ = function.__name__, function.__module__
    return measure


def calls_in(path):
    return pd.read_csv(path, names=["call", "item", "units", "time"])


def rows_of(journal):
    """Without the digest of the function's name."""
    return sorted(re.sub(rb"-f\w+:", b":", journal.read_bytes()).splitlines())
