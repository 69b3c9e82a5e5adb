"""Two made-up versions of a language model, and 400 prompts. On which did the new one get worse?

A reading is 1 if an answer passes. `python models.py` writes the prompts, with what one answer to
each costs in dollars.
"""

from pathlib import Path

import numpy as np

PROMPTS = 400
NAMES = {f"prompt{number:03}": number for number in range(PROMPTS)}

_rng = np.random.default_rng(0)
_log_odds = _rng.normal(1, 2, PROMPTS)
_changes = np.where(_rng.random(PROMPTS) < 0.25, _rng.normal(-0.5, 2.5, PROMPTS), 0.1)
PASS_RATES = {"old": 1 / (1 + np.exp(-_log_odds)), "new": 1 / (1 + np.exp(-_log_odds - _changes))}
DOLLARS = _rng.lognormal(-6, 0.8, PROMPTS)


def measure(item, units, rng, arm):
    return rng.random(units) < PASS_RATES[arm][NAMES[item]]


if __name__ == "__main__":
    rows = [f"{name},{DOLLARS[number]:.5f}" for name, number in NAMES.items()]
    Path("prompts.csv").write_text("\n".join(["item,dollars", *rows, ""]))
