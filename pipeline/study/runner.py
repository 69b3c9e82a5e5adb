"""Running a study: admit it to its store, compute what is missing, and say how it went."""

import shlex
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from pipeline.common.errors import InputError, StudyError
from pipeline.common.progress import bar, with_time_left
from pipeline.common.terminal import counted, say
from pipeline.runtime.signals import deferred_signals
from pipeline.store.location import Location
from pipeline.store.writer import Writer, open_writer
from pipeline.study import compatibility
from pipeline.study.rounds import Rounds, Tally
from pipeline.study.saving import in_background
from pipeline.study.setup import set_up
from pipeline.study.spec import Study, Trial

if TYPE_CHECKING:
    from distributed import Client

_CELLS_LISTED = 12
_MUCH_UNSPENT = 0.1


def run_study(study: Study, client: "Client | None" = None) -> Tally:
    """Bring the study's store up to date. Failed trials are in the tally, not raised."""
    setup, location, tally = set_up(study), Location(study.store), Tally()
    opening = open_writer(location, overwrite=study.overwrite is True)
    with deferred_signals() as check_signals, opening as writer:
        mended = compatibility.admit(study, setup, writer)
        sites = [Rounds(setup, place, writer, tally) for place in setup.places]
        untouched = compatibility.is_current(study, setup, writer) and not mended
        for label in mended:  # Before the store takes the new code for its own.
            writer.mark_mended(label)
        if not untouched:
            compatibility.begin(study, setup, writer)
        unfinished = [site for site in sites if site.next_round() is not None]
        if unfinished:
            if untouched:
                compatibility.begin(study, setup, writer)
            _compute(study, unfinished, writer, tally, client, check_signals)
        else:
            say(f"Nothing is missing from {location}")
            if not untouched:
                compatibility.finish(writer, trials=0)
        _report_unspent(study, sites)
    _report_imprecision(study, sites)
    return tally


def _compute(
    study: Study,
    sites: list[Rounds],
    writer: Writer,
    tally: Tally,
    client: "Client | None",
    check_signals: Callable[[], None],
) -> None:
    from pipeline.runtime.cluster import connect  # Dask is slow to import, and not always needed.
    from pipeline.runtime.compiling import listening_to_workers
    from pipeline.runtime.jobs import JobRunner

    total = sum(site.most_missing() for site in sites)
    at_most = "up to " if study.precision else ""
    say(f"Running {at_most}{counted(total, 'trial')} into {writer.location}")
    start, facts = time.monotonic(), {}
    try:
        with (
            nullcontext(client) if client else connect(study.cluster) as connected,
            listening_to_workers(connected),
            bar(0, total, with_time_left(total, "trials", bool(study.precision))) as show,
            in_background(writer.flush) as save,
        ):
            runner = JobRunner(connected, sites, save, study.cluster.wait)

            def heartbeat() -> None:
                check_signals()
                show(tally.trials)
                tally.sizer.threads = runner.workforce.threads
                tally.sizer.undone = total - tally.trials

            began = time.monotonic()
            runner.run(heartbeat)
            facts = {
                "threads": runner.workforce.threads,
                "cluster_seconds": round(time.monotonic() - began, 2),
                "busy_seconds": round(runner.busy_seconds, 2),
                "compile_seconds": round(runner.compile_seconds, 2),
            }
    except BaseException as error:
        with suppress(StudyError):  # The first fault is the one to report.
            writer.flush()
            compatibility.finish(writer, trials=tally.trials)
        if isinstance(error, KeyboardInterrupt):
            say(f"{tally.trials:,} new trials are stored; the same command resumes")
        if study.overwrite:
            say("To resume, leave overwrite out: it would erase them again")
        raise
    writer.flush()
    compatibility.finish(writer, trials=tally.trials, **facts)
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


def rerun_trial(study: Study, trial: Trial) -> dict[str, float]:
    """One trial in this process, with no cluster and no store. A policy's error is raised."""
    setup = set_up(study)
    arm = next((a for a in setup.arms if (a.label, a.stages) == (trial.policy, trial.T)), None)
    if trial.p0 not in setup.folds or arm is None:
        raise InputError(
            f"rerun names {trial.policy} at p0={trial.p0:g}, T={trial.T}, which is not in the study"
        )
    arm = replace(arm, policy=arm.policy.in_this_process())
    results = setup.trial_here((trial.p0, trial.B), arm, trial.seed)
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
