"""The loop of planning, measuring and deciding, which resumes wherever its journal ends."""

import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pipeline.common import fields
from pipeline.common.errors import InputError, InputWarning, StudyError
from pipeline.common.progress import bar
from pipeline.common.terminal import counted, say
from pipeline.common.usercode.randomness import preserved
from pipeline.experiment.call_settings import CallSettings
from pipeline.experiment.experiment import Experiment
from pipeline.experiment.measuring.call_queue import CallQueue
from pipeline.experiment.measuring.calling import CallBatch, Reply, load_caller
from pipeline.experiment.measuring.calls import Call, Series, StagePlan
from pipeline.experiment.measuring.catch_up import with_catch_up
from pipeline.experiment.measuring.function import Measure, check_signature, name_of, payload_of
from pipeline.experiment.measuring.journal import Journal, open_journal
from pipeline.experiment.measuring.prices import Prices, exact
from pipeline.experiment.measuring.stage import StageRunner
from pipeline.experiment.measuring.status import against_target, comparison, standing
from pipeline.experiment.plans import Plan
from pipeline.runtime.signals import deferred_signals
from pipeline.runtime.spec import ClusterSpec
from pipeline.tables.header import column_name
from pipeline.tables.journal import COLUMNS
from pipeline.tables.sources import Source

if TYPE_CHECKING:
    from distributed import Client

    from pipeline.runtime.actors import ActorPool

_ROUTINE = r".*(lost readings?\.$|nothing is next|are copies)"


def conduct(
    plan: Plan | str | os.PathLike[str],
    measure: Measure,
    journal: str | os.PathLike[str] = "readings.csv",
    client: "Client | None" = None,
    *,
    concurrency: int | None = None,
    retries: int | None = None,
    timeout: float | None = None,
    same_measurement: bool = False,
) -> pd.DataFrame:
    """Run the plan's stages by calling `measure`, and return what `decide` gives for the journal.

    Args:
        plan: a `Plan` with `items`, `budget` and `stages`, or its YAML file.
        measure: `measure(item, units, rng)` returns one value a unit, with None for a lost one.
            `rng` is a NumPy generator that depends only on the plan's `seed` and on which readings
            are asked for. If the plan has `arms`, it also gets the keyword `arm`.
        journal: the CSV file that gets each reading as it arrives. If it has some, the run resumes.
        client: a Dask client to use and leave open, instead of workers on this machine.
        concurrency, retries, timeout: in place of the plan's.
        same_measurement: carry on a journal that a function of another name began.

    Raises:
        ValueError: for bad input, or a journal that is in use or from another question.
        RuntimeError: if most calls fail or the cluster is lost. The journal keeps what it has.
    """
    plan = plan if isinstance(plan, Plan) else Plan.read(plan)
    calling = plan.calling.but(concurrency=concurrency, retries=retries, timeout=timeout)
    with preserved():  # Dask draws from `random`.
        experiment = carry_out(plan, measure, journal, calling, same_measurement, client=client)
        verdicts = experiment.verdicts()
        say(comparison(experiment))
    return verdicts


def carry_out(
    plan: Plan,
    measure: Measure,
    path: str | os.PathLike[str],
    calling: CallSettings,
    same_measurement: bool = False,
    cluster: ClusterSpec | None = None,
    client: "Client | None" = None,
) -> Experiment:
    """Measure whatever is left to measure, and read the journal as `decide` does."""
    _refuse_if_unfit(plan)
    check_signature(measure, bool(plan.common.arms))
    load = partial(load_caller, payload_of(measure), calling.seed, calling.timeout)
    with open_journal(Path(path).expanduser(), plan, name_of(measure), same_measurement) as journal:
        workers = ExitStack()

        def open_pool() -> "ActorPool[CallBatch, list[Reply]]":
            from pipeline.runtime.actors import open_actors  # A finished run needs no Dask.

            return workers.enter_context(open_actors(load, calling.concurrency, cluster, client))

        conductor = _Conductor(plan, calling, journal, open_pool)
        try:
            with workers:
                conductor.run()
        except (KeyboardInterrupt, StudyError):
            say(f"{conductor.bill}. The same command resumes")
            raise
        say(conductor.bill)
        sources = [journal.verified_path()]
        experiment = Experiment.of(plan, sources, fields.MOST_STAGES, may_be_empty=False)
    if (target := plan.common.target_loss) is not None:
        say(against_target(experiment, target))
    return experiment


def _refuse_if_unfit(plan: Plan) -> None:
    if plan.items is None or plan.stages is None or plan.budget is None:
        raise InputError("to be run, a plan needs `items`, `stages` and a `budget`")
    if exact(plan.budget) < Prices.of(plan).cheapest:
        raise InputError(f"a `budget` of {plan.budget:g} does not buy one reading; raise it")
    if not plan.common.limits.whole_units:
        raise InputError("measure returns one value a unit, so leave whole_units out of the plan")
    for title, _ in plan.keys.where:
        if column_name(title) in (*COLUMNS[1:], *["arm"] * bool(plan.common.arms)):
            raise InputError(f"where.{title} would hide readings of the journal; leave it out")


class _Conductor:
    def __init__(
        self,
        plan: Plan,
        calling: CallSettings,
        journal: Journal,
        open_pool: Callable[[], "ActorPool[CallBatch, list[Reply]]"],
    ) -> None:
        self.plan, self.calling, self.journal, self._open_pool = plan, calling, journal, open_pool
        self.budget = journal.prices.spendable(plan.budget or 0)
        self.stages = max(plan.stages or 0, journal.stage)
        self._runner: StageRunner | None = None
        self._warned: set[str] = set()
        self._why_extended = ""

    @property
    def bill(self) -> str:
        journal, refused = self.journal, self._runner.refused if self._runner else 0
        text = (
            f"{journal.path} has {counted(journal.readings.total(), 'reading')}, and at most "
            f"{journal.prices.share(journal.billed, self.budget)} can have been billed"
        )
        more = f". Calls for {counted(refused, 'more reading')} were refused, and do not count"
        return text + more * bool(refused)

    def run(self) -> None:
        journal, added = self.journal, self.journal.added_items
        if journal.stage:
            readings = counted(journal.readings.total(), "reading")
            say(f"{journal.path} has {readings}, up to stage {journal.stage}")
            self._finish_last_stage()
        while (last := journal.stage) < self.stages:
            experiment = self._experiment([journal.verified_path()] if last else [])
            if (planned := self._planned(experiment, journal.billed, added)) is None:
                break
            if planned.stage <= last:  # Else its calls would be paid for again and again.
                raise StudyError(f"{journal.path} does not read back as it was written")
            if self._why_extended:
                say(f"{self._why_extended} since the last stage, so one more stage follows")
            journal.begin_stage(planned)
            self._measure(experiment, planned.calls())
            added = []
            if journal.stage == last:  # All its calls were refused, and would only be again.
                break
        if added:
            say(f"warning: raise the budget to measure the {counted(len(added), 'new item')}")

    def _finish_last_stage(self) -> None:
        journal = self.journal
        planned = journal.noted_plan()
        if planned is None or journal.missing(planned.calls()) is None:
            earlier, billed = journal.before_last_stage()
            planned = self._planned(self._experiment([earlier] if len(earlier) else []), billed)
        # If nothing says what more the stage was to have, the next one gets those units.
        missing = (planned and journal.missing(planned.calls())) or []
        if journal.stage == self.stages < fields.MOST_STAGES and journal.billed < self.budget:
            if journal.added_items:  # They may need what is left.
                self._why_extended, missing = "Items have been added", []
            elif planned is not None and self.budget > exact(planned.budget):
                self._why_extended = "The budget has been raised"
            self.stages += bool(self._why_extended)
        if missing:
            self._measure(self._experiment([journal.verified_path()]), missing)

    def _experiment(self, sources: Sequence[Source]) -> Experiment:
        with self._warning_once():
            return Experiment.of(self.plan, sources, self.stages)

    def _planned(
        self, experiment: Experiment, billed: Decimal, added: Collection[str] = ()
    ) -> StagePlan | None:
        """`billed` has left the budget. It is more than the readings' price, by what was lost."""
        if (left := self.budget - billed) <= 0:
            return None
        state = replace(experiment.state, budget_left=float(left))
        with self._warning_once():
            frame = replace(experiment, state=state).next_stage()
        units = dict(zip(_series(frame), frame["units"].tolist(), strict=True))
        if added := set(added):
            opening = np.full(state.n, self.journal.opening_units())
            most = opening if state.room is None else np.minimum(opening, state.room)
            everyone = zip(_series(experiment.series), most.tolist(), strict=True)
            wanted = {series: int(count) for series, count in everyone if series.item in added}
            units = with_catch_up(units, wanted, left, self.journal.prices)
        if not (units := {series: count for series, count in units.items() if count > 0}):
            return None
        advised = zip(_series(frame), map(int, frame.get("batches", ())), strict=False)
        batches = {series: count for series, count in advised if count > 1}
        stage, budget = state.stage + 1, float(self.budget)
        return StagePlan.of(stage, budget, units, self.calling.units_per_call, batches)

    def _measure(self, experiment: Experiment, calls: list[Call]) -> None:
        journal, queue = self.journal, CallQueue(calls, self.journal, self.budget)
        if not queue.ready:
            return
        stage, so_far = f"Stage {calls[0].stage} of {self.stages}", standing(experiment)
        readings = counted(sum(call.units for call in queue.ready), "reading")
        items = counted(len({call.item for call in queue.ready}), "item")

        def status(_: int = 0) -> str:
            return f"{stage}: {journal.prices.share(journal.billed, self.budget)} spent{so_far}"

        def steps(amount: Decimal) -> int:
            return int(amount / journal.prices.cheapest)

        say(f"{status()}. Taking {readings} of {items}")
        with deferred_signals() as check_signals:
            if self._runner is None:
                pool, retries = self._open_pool(), self.calling.retries
                self._runner = StageRunner(pool, journal, retries, experiment.check)
            with bar(steps(journal.billed), steps(self.budget - queue.spare), status) as show:

                def heartbeat() -> None:
                    check_signals()
                    show(steps(journal.billed))

                self._runner.run(queue, len(experiment.items), heartbeat)
        journal.end_stage()

    @contextmanager
    def _warning_once(self) -> Iterator[None]:
        """Each stage would repeat a warning with other numbers. Routine ones wait for the end."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("ignore", _ROUTINE, InputWarning)
            yield
        for warning in caught:
            if (words := re.sub(r"[\d.,]+", "", str(warning.message))) not in self._warned:
                self._warned.add(words)
                warnings.warn(warning.message, stacklevel=1)


def _series(frame: pd.DataFrame) -> list[Series]:
    names = frame[[column for column in Series._fields if column in frame]]
    return [Series(*row) for row in names.itertuples(index=False)]
