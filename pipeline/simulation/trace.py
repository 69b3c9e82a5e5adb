"""What happened inside one trial, stage by stage."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pipeline.common.errors import InputError
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats


@dataclass
class Trace:
    """In a replay with several folds, one's tests follow another's."""

    _folds: list[dict[str, NDArray[np.generic]]] = field(default_factory=list)

    def add(self, truth: Flags, last: State, decisions: Flags) -> None:
        state, log_odds = State.start(last.problem, last.budget, last.stages), []
        for units, measured in zip(last.units[:-1], last.measured[:-1], strict=True):
            state = state.after(units, *measured)
            log_odds.append(_log_odds(state))
        self._folds.append(
            {
                "stage_units": np.array(last.units),
                "stage_readings": np.array(last.readings),
                "stage_log_odds": np.array([*log_odds, _log_odds(last)]),
                "truth": truth.copy(),
                "decision": decisions,
            }
        )

    def variables(self) -> dict[str, tuple[tuple[str, ...], NDArray[np.generic]]]:
        """By name, the dimensions and the values."""
        joined = {
            name: np.concatenate([fold[name] for fold in self._folds], axis=-1)
            for name in self._folds[0]
        }
        variables = {name: (("stage", "test")[-v.ndim :], v) for name, v in joined.items()}
        if (tests := joined["truth"].size) < joined["stage_units"].shape[-1]:
            for name in ("stage_units", "stage_readings"):
                variables[name] = ("stage", "test", "arm"), joined[name].reshape(-1, tests, 2)
        return variables


def _log_odds(state: State) -> Floats:
    with suppress(InputError):  # The readings so far may be too few to show the noise.
        return state.log_odds
    return np.full(state.problem.n, np.nan)
