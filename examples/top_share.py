"""A policy of one's own. From this folder: python -m pipeline.sweep +experiment=top_share"""

import numpy as np

from pipeline import State


class TopShare:
    """Measures every test once, then only the most doubtful `share` of them at each stage."""

    def __init__(self, share: float) -> None:
        self.share = share

    def allocate(self, state: State) -> np.ndarray:
        count = state.n if state.stage == 0 else max(round(self.share * state.n), 1)
        doubtful = np.argsort(np.abs(state.belief.log_odds))[:count]
        units = np.zeros(state.n)
        units[doubtful] = state.budget_left / state.stages_left / count
        if state.room is not None:  # As in a replay, where an item has only so many replicates.
            units = np.minimum(units, state.room)
        return np.floor(units) if state.problem.whole_units else units
