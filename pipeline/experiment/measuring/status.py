"""How a run stands, in a phrase for each stage and a sentence at the end."""

from contextlib import suppress

import numpy as np
from scipy.special import expit

from pipeline.common.errors import InputError
from pipeline.common.terminal import counted
from pipeline.experiment.experiment import Experiment
from pipeline.experiment.measuring.journal import Journal
from pipeline.models.state import State
from pipeline.policies.interface import bayes_decisions

_SURE = 0.95


def standing(state: State) -> str:
    """The items in doubt and the errors to expect of deciding now, once the readings can tell."""
    with suppress(InputError):
        if state.spent.any():
            yes = expit(state.log_odds)
            doubtful = np.count_nonzero(np.maximum(yes, 1 - yes) < _SURE)
            errors = np.where(bayes_decisions(state), 1 - yes, yes).sum()
            return f", {counted(doubtful, 'item')} in doubt, {errors:,.1f} expected errors"
    return ""


def bill(journal: Journal, budget: float, refused: int) -> str:
    """`refused` is the units that this sitting asked for in calls that the service refused."""
    text = (
        f"{journal.path} has {counted(journal.readings, 'reading')}, and at most "
        f"{journal.billed:,} of the budget's {budget:,} units were billed"
    )
    return f"{text}. Calls for {refused:,} more were refused, and do not count" if refused else text


def comparison(experiment: Experiment) -> str:
    """What was spent, and what uniform measurement would need, if that can be estimated."""
    state = experiment.state
    price, unit = state.problem.price(state.spent), " units" * (state.problem.costs is None)
    spent = f"{state.spent.sum():,.0f} units spent" + ("" if unit else f" for {price:,.6g}")
    done = f"Done: {spent}{standing(state)}."
    with suppress(InputError):
        if (uniform := experiment.uniform_budget()) is not None:
            return (
                f"{done} On items like these, uniform measurement would need about "
                f"{float(f'{uniform:.2g}'):,.10g}{unit} to do as well, {uniform / price:.1f} "
                "times as much"
            )
    return done
