"""What a run says on stderr: a line a stage, a bar or a line now and then, and the outcome."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from scipy.special import expit

from pipeline.common.errors import InputError
from pipeline.common.terminal import counted, say
from pipeline.experiment.experiment import Experiment
from pipeline.models.state import State
from pipeline.policies.interface import bayes_decisions

_SURE = 0.95
_LINE_SECONDS = 10.0


def standing(state: State) -> str:
    """The items in doubt and the errors to expect of deciding now, once the readings can tell."""
    with suppress(InputError):
        if state.spent.any():
            yes = expit(state.log_odds)
            doubtful = np.count_nonzero(np.maximum(yes, 1 - yes) < _SURE)
            errors = np.where(bayes_decisions(state), 1 - yes, yes).sum()
            return f", {counted(doubtful, 'item')} in doubt, {errors:,.1f} expected errors"
    return ""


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


@contextmanager
def bar(start: int, end: int, status: Callable[[int], str]) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the units spent, which this stage takes from start to end."""
    last_line = time.monotonic()

    def line(spent: int) -> None:
        nonlocal last_line
        if time.monotonic() - last_line > _LINE_SECONDS:
            last_line = time.monotonic()
            say(status(spent))

    if sys.stderr is None or not sys.stderr.isatty():
        yield line
        return
    columns = BarColumn(bar_width=10), TextColumn("{task.description}")
    with Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as shown:
        task = shown.add_task("", total=end - start)
        yield lambda spent: shown.update(task, completed=spent - start, description=status(spent))
