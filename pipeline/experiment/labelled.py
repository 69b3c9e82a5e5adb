"""Two groups that are not Gaussian, so that each has the distribution that a pilot shows."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pipeline.experiment.rehearsal import depth_of
from pipeline.experiment.settings import Common
from pipeline.experiment.threshold import ThresholdApproach
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.own_priors import OwnPriors
from pipeline.models.lost_readings import Biases
from pipeline.models.recording import Recording
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.policies.learnt import Learnt
from pipeline.policies.uniform import Uniform
from pipeline.simulation.replay import Resampled
from pipeline.tables.readings import Readings

_MOST_ITEMS, _ITEMS_TO_REPLAY, _MOST_TRIALS = 2000, 6000, 12
_SUREST = 700.0  # In log-odds.


class LabelledApproach(ThresholdApproach):
    """Of the plan's prior, only the `share` of alternatives is kept."""

    def __init__(
        self, given: Mapping[str, Any], common: Common, pilot: Recording, share: float
    ) -> None:
        is_binary = common.limits.whole_units and np.isin(pilot.values, (0, 1)).all()
        kind = {"kind": "binary", "noise_var": None} if is_binary else {"kind": "continuous"}
        common = replace(common, limits=common.limits._replace(whole_units=True))
        super().__init__({**given, **kind, "prior": None}, common)
        self.share, self._pilot = share, pilot

    @property
    def wanted(self) -> str:
        return "alternatives"

    def review_budgets(self, budgets: pd.DataFrame, state: State) -> None:
        """Adds the loss on resamples of the pilot, as for Gaussian groups."""
        model, depth = cast(Threshold, state.problem), depth_of(self._pilot)
        if model.costs is not None:
            return
        cap = depth if model.caps is None else min(depth, model.caps.max())
        sample = replace(model, n=min(model.n, _MOST_ITEMS), max_units=cap, target_loss=None)
        world = Resampled(sample, self._pilot)
        trials = min(_ITEMS_TO_REPLAY // sample.n, _MOST_TRIALS)

        def replayed(stages: int, name: str, each: float) -> float:
            policy = Uniform() if name == "na" else Learnt()
            return model.n / sample.n * world.mean_loss(policy, each, stages, 0, trials)

        budgets["replayed_policy"] = budgets["policy"].where(
            budgets["budget"] <= depth * model.n, "-"
        )
        budgets["replayed"] = [
            math.nan if name == "-" else replayed(stages, name, budget / model.n)
            for stages, name, budget in budgets[["stages", "replayed_policy", "budget"]].to_numpy()
        ]
        budgets.attrs["replay_cap"] = depth


class OwnPriorsApproach(LabelledApproach):
    """Each item also keeps its own chance of being an alternative."""

    model_class = OwnPriors

    def __init__(
        self, given: Mapping[str, Any], common: Common, pilot: Recording, shares: Floats
    ) -> None:
        super().__init__(given, common, pilot, float(shares.mean()))
        self._shares = shares

    def model(self, n: int, readings: Readings | None = None) -> OwnPriors:
        return replace(cast(OwnPriors, super().model(n, readings)), shares=self._shares)

    def chances_of_yes(self, state: State, biases: Biases) -> Floats:
        offsets = state.belief.offsets[biases.items, None]
        # A certain prior outweighs even readings that round to certainty.
        common = logit(super().chances_of_yes(state, biases)).clip(-_SUREST, _SUREST)
        return np.asarray(expit(common + offsets))
