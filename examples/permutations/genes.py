"""2,000 made-up genes, each with 12 treated samples and 12 controls. Which are significant?

A permutation's reading is 1 if it parts the groups at least as far as the real labels do, so a
gene's mean reading is its p-value. `python genes.py` writes the list of genes.
"""

from pathlib import Path

import numpy as np

GENES, GROUP = 2000, 12
NAMES = {f"gene{number:04}": number for number in range(GENES)}

_rng = np.random.default_rng(0)
LEVELS = _rng.normal(size=(GENES, 2 * GROUP))
LEVELS[:, :GROUP] += np.where(_rng.random((GENES, 1)) < 0.2, _rng.normal(0, 1.5, (GENES, 1)), 0)


def gap(levels):
    return np.abs(levels[..., :GROUP].mean(-1) - levels[..., GROUP:].mean(-1))


def measure(item, units, rng):
    levels = LEVELS[NAMES[item]]
    shuffled = rng.permuted(np.tile(levels, (units, 1)), axis=1)
    return gap(shuffled) >= gap(levels) - 1e-12


if __name__ == "__main__":
    Path("genes.csv").write_text("\n".join(["item", *NAMES, ""]))
