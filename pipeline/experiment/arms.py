"""An experiment whose question is about the difference between two arms."""

from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.experiment.approach import StageRows
from pipeline.experiment.threshold import ThresholdApproach
from pipeline.models.grid.arms.model import TwoArms
from pipeline.models.grid.arms.series import by_series, check_arms
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.plausibility import notice_doubts
from pipeline.models.grid.region import Region
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Floats
from pipeline.tables.readings import Readings


class ArmsApproach(ThresholdApproach):
    model_class = TwoArms

    @property
    def keys(self) -> dict[str, Any]:
        return super().keys | {"arms": list(self.common.arms)}

    @property
    def wanted(self) -> str:
        first, second = self.common.arms
        return f"{self.question} for {first} minus {second}"

    def model(self, n: int, readings: Readings | None = None) -> Threshold:
        pilot, labels = self.common.pilot
        if labels is not None:
            raise InputError("with `arms`, the question says what a yes is; leave out pilot.labels")
        for table in (pilot, readings):
            # A run that was stopped early may not have reached the second arm yet.
            if table is not None and (table.call < 0).any():
                check_arms(table)
            if table is not None:
                notice_doubts(self.kind, Region(), table, None if table is pilot else pilot)
        readings, pilot = (None if each is None else by_series(each) for each in (readings, pilot))
        model = self._model(n, readings, pilot, None)
        caps, costs = (
            each if np.ndim(each) == 0 else np.repeat(each, 2)  # type: ignore[arg-type]
            for each in (model.max_units, model.costs)
        )
        extra = model.pilot and replace(model.pilot, n=model.pilot.n + model.pilot.n % 2)
        return replace(model, max_units=caps, costs=costs, pilot=extra)  # type: ignore[arg-type]

    def measured(self, rows: StageRows, n: int) -> tuple[Floats, Measured]:
        return super().measured(rows._replace(index=2 * rows.index + rows.arm), n)

    def review(self, state: State) -> None:
        for arm, units in zip(self.common.arms, state.spent.reshape(-1, 2).T, strict=True):
            if state.spent.any() and not units.any():
                raise InputError(f"the arm {arm!r} has no readings; measure it before deciding")
        super().review(state)
