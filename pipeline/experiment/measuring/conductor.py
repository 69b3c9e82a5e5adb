"""The loop of planning, measuring and deciding, which resumes wherever its journal ends."""

import hashlib
import inspect
import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pipeline.common import fields
from pipeline.common.errors import InputError, InputWarning, StudyError
from pipeline.common.progress import bar
from pipeline.common.terminal import counted, say
from pipeline.experiment.experiment import Experiment
from pipeline.experiment.measuring.calling import Measure, Terms, run_batch, shipped
from pipeline.experiment.measuring.calls import Call, StagePlan
from pipeline.experiment.measuring.journal import Journal, open_journal
from pipeline.experiment.measuring.outage import OutageWatch
from pipeline.experiment.measuring.settings import Calling
from pipeline.experiment.measuring.stage import Stage
from pipeline.experiment.measuring.status import comparison, standing
from pipeline.experiment.plans import Plan
from pipeline.runtime.signals import deferred_signals
from pipeline.runtime.spec import ClusterSpec
from pipeline.tables.header import column_name
from pipeline.tables.journal import COLUMNS
from pipeline.tables.sources import Source

if TYPE_CHECKING:
    from distributed import Client

    from pipeline.runtime.slots import Slots


def conduct(
    plan: Plan | str | os.PathLike[str],
    measure: Measure,
    journal: str | os.PathLike[str] = "readings.csv",
    client: "Client | None" = None,
    *,
    concurrency: int | None = None,
    retries: int | None = None,
    timeout: float | None = None,
) -> pd.DataFrame:
    """Run the plan's stages by calling `measure`, and return what `decide` gives for the journal.

    Args:
        plan: a `Plan` with `items`, `budget` and `stages`, or its YAML file.
        measure: `measure(item, units, rng)` returns one value a unit. `rng` is a NumPy generator
            that depends only on the plan's `seed` and on which readings are asked for.
        journal: the CSV file that gets each reading as it arrives. If it has some, the run resumes.
        client: a Dask client to use and leave open, instead of workers on this machine.
        concurrency, retries, timeout: in place of the plan's.

    Raises:
        ValueError: for bad input, or a journal that is in use or from another question.
        RuntimeError: if most calls fail or the cluster is lost. The journal keeps what it has.
    """
    plan = plan if isinstance(plan, Plan) else Plan.read(plan)
    calling = plan.calling.but(concurrency=concurrency, retries=retries, timeout=timeout)
    experiment = carry_out(plan, measure, journal, calling, client=client)
    verdicts = experiment.verdicts()
    say(comparison(experiment))
    return verdicts


def carry_out(
    plan: Plan,
    measure: Measure,
    path: str | os.PathLike[str],
    calling: Calling,
    cluster: ClusterSpec | None = None,
    client: "Client | None" = None,
) -> Experiment:
    """Measure whatever is left to measure, and read the journal as `decide` does."""
    _refuse_if_unfit(plan, measure)
    payload, binary = shipped(measure), plan.question.get("kind") == "binary"
    with open_journal(Path(path).expanduser(), _question(plan), binary) as journal:
        try:
            with ExitStack() as stack:

                @cache
                def slots() -> "Slots":
                    from pipeline.runtime.slots import open_slots  # A finished run needs no Dask.

                    count = calling.concurrency
                    return stack.enter_context(
                        open_slots(run_batch, payload, count, cluster, client)
                    )

                _Conductor(plan, calling, journal, slots).run()
        except (KeyboardInterrupt, StudyError):
            say(f"{journal.spent:,} units are in {journal.path}; the same command resumes")
            raise
        return Experiment.of(plan, [journal.path], fields.MOST_STAGES, may_be_empty=False)


def _refuse_if_unfit(plan: Plan, measure: Measure) -> None:
    if plan.items is None or plan.stages is None or plan.budget is None or plan.budget < 1:
        raise InputError("to be run, a plan needs `items`, `stages` and a `budget` of 1 or more")
    if not plan.common.limits.whole_units:
        raise InputError("measure returns one value a unit, so leave whole_units out of the plan")
    for title, _ in plan.keys.where:
        if column_name(title) in COLUMNS[1:]:
            raise InputError(f"where.{title} would hide readings of the journal; leave it out")
    try:
        inspect.signature(measure).bind("item", 1, None)
    except TypeError as error:
        raise InputError(f"measure must be a function of (item, units, rng): {error}") from None
    except ValueError:  # It is compiled, and does not say what it takes.
        pass


def _question(plan: Plan) -> dict[str, Any]:
    names = sorted(plan.items or ())
    digest = hashlib.sha256(json.dumps(names).encode()).hexdigest()[:8]
    return plan.question | {"items": f"{len(names):,} names ({digest})"}


class _Conductor:
    def __init__(
        self, plan: Plan, calling: Calling, journal: Journal, slots: Callable[[], "Slots"]
    ) -> None:
        self.plan, self.calling, self.journal, self.slots = plan, calling, journal, slots
        self.budget, self.stages = int(plan.budget or 0), max(plan.stages or 0, journal.stage)
        self.terms = Terms.fresh(calling.seed, calling.timeout)

    def run(self) -> None:
        journal = self.journal
        if journal.stage:
            say(f"{journal.path} has {journal.spent:,} units, up to stage {journal.stage}")
            self._finish_last_stage()
        while journal.stage < self.stages:
            experiment = self._experiment([journal.path] if journal.stage else [])
            if (planned := self._planned(experiment)) is None:
                return
            if planned.stage <= journal.stage:  # Else its calls would be paid for again and again.
                raise StudyError(f"{journal.path} does not read back as it was written")
            journal.note(planned)
            calls = planned.calls()
            self._measure(experiment, calls, calls)

    def _finish_last_stage(self) -> None:
        journal = self.journal
        planned = journal.noted_plan()
        if planned is None or not journal.recorded.keys() <= set(planned.calls()):
            earlier = [journal.before_last_stage()] if journal.stage > 1 else []
            planned = self._planned(self._experiment(earlier))
        if planned is None or not journal.recorded.keys() <= set(calls := planned.calls()):
            return  # Nothing says what more it was to have, so the next stage gets those units.
        if self.budget > planned.budget and journal.stage == self.stages < fields.MOST_STAGES:
            say("The budget has been raised since the last stage, so one more stage will spend it")
            self.stages += 1
        missing = [call for call in calls if journal.recorded[call] < call.units]
        totals = accumulate(call.units - journal.recorded[call] for call in missing)
        left = self.budget - journal.spent  # It may have been lowered.
        if wanted := [call for call, total in zip(missing, totals, strict=True) if total <= left]:
            self._measure(self._experiment([journal.path]), calls, wanted)

    def _experiment(self, sources: Sequence[Source]) -> Experiment:
        with _without_routine_warnings():
            return Experiment.of(self.plan, sources, self.stages)

    def _planned(self, experiment: Experiment) -> StagePlan | None:
        with _without_routine_warnings():
            frame = experiment.next_stage()
        pairs = zip(frame["item"].tolist(), frame["units"].tolist(), strict=True)
        if not (units := {item: count for item, count in pairs if count > 0}):
            return None
        return StagePlan.of(frame.attrs["stage"], self.budget, units, self.calling.units_per_call)

    def _measure(self, experiment: Experiment, calls: list[Call], wanted: list[Call]) -> None:
        journal, so_far = self.journal, standing(experiment.state)
        stage = f"Stage {calls[0].stage} of {self.stages}"
        units, items = sum(call.units for call in wanted), len({call.item for call in wanted})

        def status(spent: int) -> str:
            return f"{stage}: {spent:,} of {self.budget:,} units spent{so_far}"

        say(f"{status(journal.spent)}. Measuring {units:,} more, on {counted(items, 'item')}")
        watch = OutageWatch(calls, set(calls).difference(wanted), journal.broken)
        with deferred_signals() as check_signals:
            retries, check = self.calling.retries, experiment.check
            running = Stage(wanted, watch, self.slots(), journal, self.terms, retries, check)
            with bar(journal.spent, journal.spent + units, status) as show:

                def heartbeat() -> None:
                    check_signals()
                    show(journal.spent)

                running.run(heartbeat)


@contextmanager
def _without_routine_warnings() -> Iterator[None]:
    """Lost readings are reported as they happen, and once more at the end."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(lost readings?\\.$|nothing is next)", InputWarning)
        yield
