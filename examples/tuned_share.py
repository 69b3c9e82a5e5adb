"""A policy that tunes itself. From this folder: python -m pipeline.sweep +experiment=tuned_share"""

import numpy as np
from top_share import TopShare

from pipeline import Site

SHARES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)


class TunedShare:
    """`TopShare` with whichever share does best in simulation, at each p0, B and T."""

    def __init__(self, trials: int | None = None) -> None:
        self.trials = trials

    def prepare(self, site: Site):
        losses = [site.loss(TopShare(share), self.trials) for share in SHARES]
        share = site.keep("share", site.task(best_share, *losses))
        return share.then(TopShare)


def best_share(*losses: float) -> float:
    return SHARES[np.argmin(losses)]
