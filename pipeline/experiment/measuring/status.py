"""How a run stands, in a phrase for each stage and a sentence at the end."""

from contextlib import suppress

import numpy as np
from scipy.special import expit

from pipeline.common.errors import InputError
from pipeline.common.terminal import counted
from pipeline.experiment.experiment import Experiment

_SURE = 0.95


def standing(experiment: Experiment) -> str:
    """The items in doubt and the errors to expect of deciding now, once the readings can tell."""
    with suppress(InputError):
        if experiment.state.spent.any():
            yes = expit(log_odds := experiment.log_odds)
            doubtful = np.count_nonzero(np.maximum(yes, 1 - yes) < _SURE)
            errors = np.where(experiment.state.problem.decisions(log_odds), 1 - yes, yes).sum()
            return f", {counted(doubtful, 'item')} in doubt, {errors:,.1f} expected errors"
    return ""


def against_target(experiment: Experiment, target: float) -> str:
    state = experiment.state
    loss, stages = experiment.plan.approach.loss_now(state), counted(state.stage, "stage")
    start = f"Stopped after {stages} with an expected loss of {loss:.3g}"
    if loss > target:
        return f"{start}, above the plan's {target:g}. Raise `stages` or `budget` to carry on"
    aside = " if the lost readings were like the rest" * experiment.lost.may_bias
    return f"{start}, which meets the plan's {target:g}{aside}"


def comparison(experiment: Experiment) -> str:
    """What was spent, and what uniform measurement would need, if that can be estimated."""
    state = experiment.state
    price, unit = state.problem.price(state.spent), " units" * (state.problem.costs is None)
    spent = f"{state.spent.sum():,.0f} units spent" + ("" if unit else f" for {price:,.6g}")
    done = f"Done: {spent}{standing(experiment)}."
    with suppress(InputError):
        if (uniform := experiment.uniform_budget()) is not None:
            return (
                f"{done} On items like these, uniform measurement would need about "
                f"{float(f'{uniform:.2g}'):,.10g}{unit} to do as well, {uniform / price:.1f} "
                "times as much"
            )
    return done
