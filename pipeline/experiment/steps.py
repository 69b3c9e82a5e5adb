"""A live experiment's questions: how large it must be, what to measure next, what to conclude.

Each works from the plan and the readings alone, and keeps no state of its own.
"""

import pandas as pd

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.experiment.experiment import Experiment
from pipeline.experiment.plans import Plan
from pipeline.tables.sources import Source


def size(plan: Plan, loss: float | None = None, *readings: Source) -> pd.DataFrame:
    """The total `budget` that reaches an expected `loss`: uniformly, and in 1 to 4 stages.

    `loss` is by default the plan's. It is the loss of the plan's own decisions, such as its list
    within an `fdr`. With `columns.cost`, budgets are in that currency.

    `saving` is the share of the uniform budget saved, and `predicted` the model's loss. If no
    budget reaches the target, the frame is empty and a warning says so. `attrs["least_loss"]` is
    the least that any budget gives.

    A threshold question is sized from the plan's pilot, or from `readings` such as a first stage's.
    Without `items` or `readings`, the experiment has as many items as the pilot.
    For two groups with a pilot, `replayed` is the loss on resamples of it, by the
    `replayed_policy` that does best there and that `next_stage` would use.

    Raises:
        ValueError: if `loss` is not above 0, or a reading is wrong.
    """
    loss = fields.optional(fields.positive, "loss", loss) or plan.common.target_loss
    if loss is None:
        raise InputError("size needs the loss to reach; give --loss, or put `loss` in the plan")
    given = plan, readings, fields.MOST_STAGES
    return Experiment.of(*given, may_be_empty=not readings, like_pilot=True).budgets(loss)


def next_stage(plan: Plan, *readings: Source) -> pd.DataFrame:
    """The coming stage's `units` for each `item`, given all the readings so far.

    `attrs` has the `stage` (from 1), the `policy` and the `budget_left` before this stage, and
    with `columns.cost` its `price`. With `arms` there is a row for each `item` and `arm`. When the
    plan's `loss` is met or nothing more can be measured, the frame is empty and a warning says why.

    Raises:
        ValueError: if the plan has no budget or stages, or a reading is wrong.
    """
    if plan.budget is None or plan.stages is None:
        raise InputError("the plan needs `budget` (total units) and `stages` to say what is next")
    return Experiment.of(plan, readings).next_stage()


def decide(plan: Plan, *readings: Source, fdr: float | None = None) -> pd.DataFrame:
    """Each `item`'s `probability` of being an alternative, and its `decision`, 0 or 1.

    The decisions have the least expected loss. With `fdr`, here or in the plan, they are instead
    the longest list whose Bayesian false discovery rate is within it. `attrs` has expected
    `false_alarms` and `misses`. A threshold question adds each item's `estimate`, a 90% interval
    from `low` to `high`, and its `units`. If an item lost several readings, `lost` has each
    item's count, and the probabilities and intervals allow for what those could have been.
    With `outside`, a called item has its `side`.

    Raises:
        ValueError: if `fdr` is not between 0 and 1, or a reading is wrong.
    """
    fdr = fields.optional(fields.fraction, "fdr", fdr)
    return Experiment.of(plan, readings, fields.MOST_STAGES, may_be_empty=False).verdicts(fdr)
