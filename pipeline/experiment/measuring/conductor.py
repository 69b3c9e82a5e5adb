"""The loop of planning, measuring and deciding, which resumes wherever its journal ends."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pipeline.common import fields
from pipeline.common.errors import InputError, InputWarning, StudyError
from pipeline.common.progress import bar
from pipeline.common.terminal import counted, say
from pipeline.experiment.experiment import Experiment
from pipeline.experiment.measuring.call_queue import CallQueue
from pipeline.experiment.measuring.calling import CallBatch, Reply, load_caller
from pipeline.experiment.measuring.calls import Call, StagePlan, with_catch_up
from pipeline.experiment.measuring.function import Measure, check_signature, name_of, serialized
from pipeline.experiment.measuring.journal import Journal, open_journal
from pipeline.experiment.measuring.settings import CallSettings
from pipeline.experiment.measuring.stage import StageRunner
from pipeline.experiment.measuring.status import bill, comparison, standing
from pipeline.experiment.plans import Plan
from pipeline.runtime.signals import deferred_signals
from pipeline.runtime.spec import ClusterSpec
from pipeline.tables.header import column_name
from pipeline.tables.journal import COLUMNS
from pipeline.tables.sources import Source

if TYPE_CHECKING:
    from distributed import Client

    from pipeline.runtime.actors import ActorPool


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
            are asked for.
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
    check_signature(measure)
    load = partial(load_caller, serialized(measure), calling.seed, calling.timeout)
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
            say(f"{bill(journal, conductor.budget, conductor.refused)}. The same command resumes")
            raise
        say(bill(journal, conductor.budget, conductor.refused))
        sources = [journal.verified_path()]
        return Experiment.of(plan, sources, fields.MOST_STAGES, may_be_empty=False)


def _refuse_if_unfit(plan: Plan) -> None:
    if plan.items is None or plan.stages is None or plan.budget is None or plan.budget < 1:
        raise InputError("to be run, a plan needs `items`, `stages` and a `budget` of 1 or more")
    if not plan.common.limits.whole_units:
        raise InputError("measure returns one value a unit, so leave whole_units out of the plan")
    for title, _ in plan.keys.where:
        if column_name(title) in COLUMNS[1:]:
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
        self.budget, self.stages = int(plan.budget or 0), max(plan.stages or 0, journal.stage)
        self._runner: StageRunner | None = None

    @property
    def refused(self) -> int:
        return self._runner.refused if self._runner else 0

    def run(self) -> None:
        journal, added = self.journal, self.journal.added_items
        if journal.stage:
            readings = counted(journal.readings, "reading")
            say(f"{journal.path} has {readings}, up to stage {journal.stage}")
            self._finish_last_stage()
        while (last := journal.stage) < self.stages:
            experiment = self._experiment([journal.verified_path()] if last else [])
            if (planned := self._planned(experiment, journal.billed, added)) is None:
                break
            if planned.stage <= last:  # Else its calls would be paid for again and again.
                raise StudyError(f"{journal.path} does not read back as it was written")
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
        is_raised = planned is not None and self.budget > planned.budget
        if journal.stage == self.stages < fields.MOST_STAGES and journal.billed < self.budget:
            if journal.added_items:
                say("Items have been added since the last stage, so one more stage will follow")
                self.stages, missing = self.stages + 1, []  # They may need what is left.
            elif is_raised:
                say("The budget has been raised since the last stage, so one more will spend it")
                self.stages += 1
        if missing:
            self._measure(self._experiment([journal.verified_path()]), missing)

    def _experiment(self, sources: Sequence[Source]) -> Experiment:
        with _without_routine_warnings():
            return Experiment.of(self.plan, sources, self.stages)

    def _planned(
        self, experiment: Experiment, billed: float, added: Sequence[str] = ()
    ) -> StagePlan | None:
        """`billed` has left the budget. It is more than the readings' price, by what was lost."""
        if (left := self.budget - billed) <= 0:
            return None
        state = replace(experiment.state, budget_left=float(left))
        with _without_routine_warnings():
            frame = replace(experiment, state=state).next_stage()
        if frame.empty:
            return None
        units = dict(zip(frame["item"].tolist(), frame["units"].tolist(), strict=True))
        if added:
            units = with_catch_up(units, added, self.journal.opening_units(), left)
        if not (units := {item: count for item, count in units.items() if count > 0}):
            return None
        advised = zip(frame["item"].tolist(), map(int, frame.get("batches", ())), strict=False)
        batches = {item: count for item, count in advised if count > 1}
        most = self.calling.units_per_call
        return StagePlan.of(frame.attrs["stage"], self.budget, units, most, batches)

    def _measure(self, experiment: Experiment, calls: list[Call]) -> None:
        journal, queue = self.journal, CallQueue(calls, self.journal, self.budget)
        if not queue.ready:
            return
        stage, so_far = f"Stage {calls[0].stage} of {self.stages}", standing(experiment.state)
        units = sum(call.units for call in queue.ready)
        items = len({call.item for call in queue.ready})

        def status(billed: int) -> str:
            return f"{stage}: {billed:,} of {self.budget:,} units spent{so_far}"

        start = int(journal.billed)
        say(f"{status(start)}. Measuring {units:,} more, on {counted(items, 'item')}")
        with deferred_signals() as check_signals:
            if self._runner is None:
                pool, retries = self._open_pool(), self.calling.retries
                self._runner = StageRunner(pool, journal, retries, experiment.check)
            with bar(start, int(self.budget - queue.spare), status) as show:

                def heartbeat() -> None:
                    check_signals()
                    show(int(journal.billed))

                self._runner.run(queue, len(experiment.items), heartbeat)
        journal.end_stage()


@contextmanager
def _without_routine_warnings() -> Iterator[None]:
    """Lost readings are reported as they happen, and once more at the end."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(lost readings?\\.$|nothing is next|are copies)", InputWarning
        )
        yield
