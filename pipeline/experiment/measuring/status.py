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
    state = experiment.state
    spent, cost = state.spent.sum(), state.problem.miss_cost
    loss = float(np.minimum(expit(-state.log_odds), cost * expit(state.log_odds)).sum())
    start = f"Done: {spent:,.0f} units spent{standing(state)}."
    try:
        uniform = experiment.uniform_budget(loss)
    except InputError:
        return f"{start} That is too little to forecast what uniform measurement would need"
    if uniform is None:
        return f"{start} Uniform measurement is not forecast to reach that on any budget"
    return (
        f"{start} Uniform measurement would need about {float(f'{uniform:.3g}'):,.0f} units for "
        f"the same, {uniform / spent:.1f} times as many"
    )
