"""Running a study: check it against its store, compute what is missing, and say how it went."""

import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from pipeline.common.errors import InputError, StudyError
from pipeline.common.progress import bar, with_time_left
from pipeline.common.terminal import counted, say
from pipeline.runtime.signals import deferred_signals
from pipeline.simulation.trace import Trace
from pipeline.store.location import Location
from pipeline.store.writer import Writer, open_writer
from pipeline.study import compatibility, recording
from pipeline.study.check.repeat import SiteCheck
from pipeline.study.check.verdict import Check, Mends
from pipeline.study.rounds import Rounds, Tally
from pipeline.study.saving import in_background
from pipeline.study.setup import Setup, set_up
from pipeline.study.spec import Study, Trial

if TYPE_CHECKING:
    from distributed import Client

    from pipeline.runtime.jobs import Job, JobRunner
    from pipeline.runtime.membership import Membership

_CELLS_LISTED = 12
_MUCH_UNSPENT = 0.1


def run_study(study: Study, client: "Client | None" = None) -> Tally:
    """Bring the study's store up to date. Failed trials are in the tally, not raised."""
    setup, location, tally = set_up(study), Location(study.store), Tally()
    with (
        deferred_signals() as check_signals,
        open_writer(location, overwrite=study.overwrite is True) as writer,
        _Cluster(study, client) as cluster,
    ):
        with_new_arguments = compatibility.admit(study, setup, writer)
        sites = [Rounds(setup, place, writer, tally) for place in setup.places]
        mends, facts = Mends(), {}
        if compatibility.continued(study, writer):
            is_here = client is None and not _needs_cluster(setup, writer, sites)
            run = _check_here if is_here else partial(_check_on, cluster)
            check = Check(setup, writer, partial(run, check_signals))
            mends = check.admit(with_new_arguments)
            facts = {"checked": check.trials, "check_seconds": check.seconds}
        untouched = recording.is_current(study, setup, writer) and not any(mends)
        if not untouched:
            recording.begin(study, setup, writer, mends, **facts)
        if unfinished := _lacking(sites):
            if untouched:
                recording.begin(study, setup, writer, mends, **facts)
            _compute(study, unfinished, writer, tally, cluster, check_signals)
        else:
            say(f"Nothing is missing from {location}")
            if not untouched:
                recording.finish(writer, trials=0)
        _report_unspent(study, sites)
    _report_imprecision(study, sites)
    return tally


class _Cluster(ExitStack):
    """The user's client, or else the study's cluster, which is started only if it is needed."""

    def __init__(self, study: Study, client: "Client | None") -> None:
        super().__init__()
        self._spec, self._given = study.cluster, client
        self._workers: Membership | None = None

    def runner(self, jobs: Sequence["Job"], save: Callable[[], None]) -> "JobRunner":
        from pipeline.runtime.cluster import connect  # Dask is slow to import.
        from pipeline.runtime.compiling import listening_to_workers
        from pipeline.runtime.jobs import JobRunner
        from pipeline.runtime.membership import Membership

        if self._workers is None:
            client = self._given or self.enter_context(connect(self._spec))
            self.enter_context(listening_to_workers(client))
            self._workers = Membership(client, self._spec.wait)
        return JobRunner(self._workers, jobs, save)


def _needs_cluster(setup: Setup, writer: Writer, sites: list[Rounds]) -> bool:
    """Users' code may depend on what its workers have, so even its check is run there."""
    return (
        any(setup.runs_users_code(arm.label) for arm in setup.arms)
        or not recording.has_room(setup.study, setup, writer)
        or bool(_lacking(sites))
    )


def _lacking(sites: list[Rounds]) -> list[Rounds]:
    return [site for site in sites if site.next_round() is not None]


def _check_on(
    cluster: _Cluster, check_signals: Callable[[], None], sites: Sequence[SiteCheck]
) -> None:
    with _watching(sites, check_signals) as heartbeat:
        cluster.runner(sites, lambda: None).run(heartbeat)


def _check_here(check_signals: Callable[[], None], sites: Sequence[SiteCheck]) -> None:
    with _watching(sites, check_signals) as heartbeat:
        for site in sites:
            heartbeat()
            site.run_here()


@contextmanager
def _watching(
    sites: Sequence[SiteCheck], check_signals: Callable[[], None]
) -> Iterator[Callable[[], None]]:
    """Gives a function that shows the check's progress, and lets a signal stop it."""
    total = sum(site.total for site in sites)
    with bar(0, total, with_time_left(total, "stored results checked")) as show:

        def heartbeat() -> None:
            check_signals()
            show(sum(site.trials + site.preparations for site in sites))

        yield heartbeat


def _compute(
    study: Study,
    sites: list[Rounds],
    writer: Writer,
    tally: Tally,
    cluster: _Cluster,
    check_signals: Callable[[], None],
) -> None:
    total = sum(site.most_missing() for site in sites)
    at_most = "up to " if study.precision else ""
    say(f"Running {at_most}{counted(total, 'trial')} into {writer.location}")
    start, facts = time.monotonic(), {}
    try:
        with (
            cluster,  # It stops before the store is settled.
            bar(0, total, with_time_left(total, "trials", bool(study.precision))) as show,
            in_background(writer.flush) as save,
        ):
            runner = cluster.runner(sites, save)

            def heartbeat() -> None:
                check_signals()
                show(tally.trials)
                tally.sizer.threads = runner.workers.threads
                tally.sizer.undone = total - tally.trials

            began = time.monotonic()
            runner.run(heartbeat)
            facts = {
                "threads": runner.workers.threads,
                "cluster_seconds": round(time.monotonic() - began, 2),
                "busy_seconds": round(runner.busy_seconds, 2),
                "compile_seconds": round(runner.compile_seconds, 2),
            }
    except BaseException as error:
        with suppress(StudyError):  # The first fault is the one to report.
            writer.flush()
            recording.finish(writer, trials=tally.trials)
        if isinstance(error, KeyboardInterrupt):
            say(f"{tally.trials:,} new trials are stored; the same command resumes")
        if study.overwrite:
            say("To resume, leave overwrite out: it would erase them again")
        raise
    writer.flush()
    recording.finish(writer, trials=tally.trials, **facts)
    say(f"Ran {counted(tally.trials, 'trial')} in {time.monotonic() - start:.1f} s")


def raise_failures(study: Study, tally: Tally, from_python: bool = False) -> None:
    """Name each failed cell with its first error, and the command that repeats one trial."""
    if not tally.failures:
        return
    failures = sorted(tally.failures.items(), key=lambda item: tuple(vars(item[0]).values()))
    lines = [
        f"  {t.policy} at p0={t.p0:g}, B={t.B:g}, T={t.T}, seed {t.seed}: {message}"
        for t, message in failures
    ]
    trial = ",".join(map(str, vars(failures[0][0]).values()))
    rerun = f"rerun=[{trial}]"
    how = f"python -m pipeline.sweep {shlex.join([*study.overrides, rerun])}"
    if from_python:
        how = f"call run as before, with {rerun!r} as a further override"
    raise StudyError(
        f"{counted(tally.failed_trials, 'trial')} failed, in these cells; the others are stored.\n"
        f"{_listing(lines)}\nTo repeat the first in one process, with its traceback:\n"
        f"  {how}"
    )


def rerun_trial(study: Study, trial: Trial, trace: Trace | None = None) -> dict[str, float]:
    """One trial in this process, with no cluster and no store. A policy's error is raised."""
    setup = set_up(study)
    arm = next((a for a in setup.arms if (a.label, a.stages) == (trial.policy, trial.T)), None)
    if trial.p0 not in setup.folds or arm is None:
        raise InputError(
            f"rerun names {trial.policy} at p0={trial.p0:g}, T={trial.T}, which is not in the study"
        )
    arm = replace(arm, policy=arm.policy.in_this_process())
    results = setup.trial_here((trial.p0, trial.B), arm, trial.seed, trace)
    return dict(zip(results.names, results.values[0, 0].tolist(), strict=True))


def _report_imprecision(study: Study, sites: list[Rounds]) -> None:
    lines = [
        f"  {arm.label} at {site}, T={arm.stages}: {error:.2%}"
        for site in sites
        for arm, error in site.imprecise.items()
    ]
    if lines:
        say(
            f"warning: {counted(len(lines), 'cell')} fell short of precision={study.precision:g} "
            f"at seeds={study.seeds}. Standard errors, relative to the mean:\n{_listing(lines)}"
        )


def _report_unspent(study: Study, sites: list[Rounds]) -> None:
    """A user's policy that leaves budget over is compared with others that spend all of it."""
    for label in (policy.label for policy in study.policies if policy.is_own):
        lines = [
            f"  {site}, T={arm.stages}: {1 - share:.0%}"
            for site in sites
            for arm, share in site.spent_shares(label).items()
            if round(1 - share, 6) > _MUCH_UNSPENT
        ]
        if lines:
            say(
                f"warning: policy {label} left much of its budget unspent. Its last stage may "
                f"spend all of state.budget_left. The shares left over:\n{_listing(lines)}"
            )


def _listing(lines: list[str]) -> str:
    more = [f"  and {len(lines) - _CELLS_LISTED} more"] if len(lines) > _CELLS_LISTED else []
    return "\n".join([*lines[:_CELLS_LISTED], *more])
