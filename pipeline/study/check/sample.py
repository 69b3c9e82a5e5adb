"""Which of a store's trials and preparations are run again."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.common.errors import InputError
from pipeline.common.usercode.settings import changes, is_code
from pipeline.numerics.checks import Flags
from pipeline.store import migrate, schema
from pipeline.store.schema import DONE, FAILED
from pipeline.store.writer import Writer
from pipeline.study.compatibility import continued, is_edited
from pipeline.study.provenance import changed_versions
from pipeline.study.rounds import stored_values
from pipeline.study.setup import Arm, Place, Setup, worlds_of
from pipeline.study.spec import MetricSpec, PolicySpec

# Trials a cell. Usually up to a share of the cell, where that is needed to reach a policy's total.
_LEAST, _LEAST_OF_USERS_CODE, _USUAL_SHARE, _USUAL_TOTAL = 1, 3, 0.05, 100
_CHANGED_LEAST, _CHANGED_SHARE, _CHANGED_MOST = 20, 0.1, 200  # After an edit or an upgrade.
_RETRIED_CELLS, _RETRIED_SEEDS = 4, 2


@dataclass(frozen=True)
class Cell:
    """What to run again of one policy at one p0, B and T.

    Attributes:
        seeds: grouped by the metrics that those trials have values of.
        prepares: whether what the policy kept here is computed again, instead of read back.
    """

    place: Place
    arm: Arm
    seeds: dict[tuple[str, ...], list[int]]
    prepares: bool


class _Candidate(NamedTuple):
    place: Place
    arm: Arm
    at: tuple[int, int, int]  # Along the store's p0, B and T.
    has_kept: bool
    has_costly_steps: bool  # Its trials wait for tasks whose values the store does not keep.


def over_whole_store(setup: Setup, writer: Writer) -> Setup:
    """With the folds of the store's other values of p0, whose trials share the study's labels."""
    study, others = setup.study, [p0 for p0 in writer.axes["p0"] if p0 not in setup.folds]
    if not others or not study.p0:
        return setup
    folds, settings = worlds_of(replace(study, p0=tuple(others)))
    if changes(migrate.settings(writer.attributes), settings):  # As when truth.p0 is one of them.
        return setup
    return replace(setup, folds=folds | setup.folds)


class Sampler:
    """Takes trials from every cell. Preparation is repeated in a few that span the three axes."""

    def __init__(self, setup: Setup, writer: Writer) -> None:
        self._setup, self._study, self._writer = setup, setup.study, writer
        self._runs = schema.decoded(writer.attributes, "provenance")
        specs = continued(self._study, writer)
        self._policies = [spec for spec in specs if isinstance(spec, PolicySpec)]
        metrics = [spec for spec in specs if isinstance(spec, MetricSpec)]
        self._status = writer.read("status")
        self._has_metric = {
            m.name: ~np.isnan(writer.read(m.name)) for m in metrics if m.name in writer.variables
        }
        stored = migrate.settings(writer.attributes)
        self._is_shared_code_edited = any(
            value is None or value != stored.get(key)
            for key, value in setup.settings.items()
            if is_code(key)
        )
        self._is_metric_edited = any(is_edited(m, writer) is not False for m in metrics)
        self._orders: dict[tuple[int, int], NDArray[np.int64]] = {}

    def cells(self) -> list[Cell]:
        return [cell for policy in self._policies for cell in self._cells_of(policy)]

    def failed_cells(self, labels: Sequence[str]) -> list[Cell]:
        """A few failed trials of these policies, to see whether they fail still."""
        cells = []
        for policy in (policy for policy in self._policies if policy.label in labels):
            failed = self._status[self._row(policy)] == FAILED
            chosen = _spanning(list(self._candidates(policy, failed.any(-1))), self._rng())
            for each in chosen[:_RETRIED_CELLS]:
                seeds = np.flatnonzero(failed[each.at])[:_RETRIED_SEEDS].tolist()
                cells.append(Cell(each.place, each.arm, {tuple(self._setup.metrics): seeds}, True))
        return cells

    def _cells_of(self, policy: PolicySpec) -> Iterator[Cell]:
        row, older = self._row(policy), self._writer.older_than_mend(policy.label)
        usable = (self._status[row] == DONE) & ~older
        candidates = list(self._candidates(policy, usable.any(-1) | self._has_kept(policy)))
        is_code_edited = is_edited(policy, self._writer) is not False or self._is_shared_code_edited
        last_run = [run for run in self._runs if policy.label in run["policies"]][-1:]
        has_changed = is_code_edited or self._is_metric_edited or bool(changed_versions(last_run))
        costly = [each for each in candidates if each.has_kept or each.has_costly_steps]
        if not (is_code_edited or self._study.check):
            has_failed = (self._status[row] == FAILED).any(-1)
            failing = [each for each in costly if policy.is_own and has_failed[each.at]]
            costly = [*_spanning(costly, self._rng()), *failing]
        repeated = {each.at for each in costly}
        for each in candidates:
            if each.has_costly_steps and each.at not in repeated:
                continue
            finished = usable[each.at]
            count = self._count(policy, int(finished.sum()), len(candidates), has_changed)
            seeds = self._seeds((row, *each.at), finished, count)
            # What a mended cell kept is the old code's, and its newer trials have read that back.
            prepares = each.has_kept and each.at in repeated and not older[each.at].any()
            if seeds or prepares:
                yield Cell(each.place, each.arm, seeds, prepares)

    def _count(self, policy: PolicySpec, finished: int, cells: int, has_changed: bool) -> int:
        if self._study.check:
            return self._study.check
        if has_changed:
            return min(max(_CHANGED_LEAST, int(_CHANGED_SHARE * finished)), _CHANGED_MOST)
        least = _LEAST_OF_USERS_CODE if self._setup.runs_users_code(policy.label) else _LEAST
        return max(least, min(int(_USUAL_SHARE * finished), math.ceil(_USUAL_TOTAL / cells)))

    def _seeds(
        self, at: tuple[int, int, int, int], finished: Flags, count: int
    ) -> dict[tuple[str, ...], list[int]]:
        """Some of the finished trials, and as many of those that have each metric."""
        site = at[1:3]
        if site not in self._orders:  # Policies share it, and so can share their draws.
            self._orders[site] = self._rng(*site).permutation(finished.size)
        order, has = self._orders[site], {name: h[at] for name, h in self._has_metric.items()}
        pools = [finished, *(finished & each for each in has.values())]
        groups = defaultdict(list)
        for seed in np.unique(np.concatenate([order[pool[order]][:count] for pool in pools])):
            groups[tuple(name for name in has if has[name][seed])].append(int(seed))
        return dict(groups)

    def _candidates(self, policy: PolicySpec, chosen: Flags) -> Iterator[_Candidate]:
        axes, setup = self._writer.axes, self._setup
        made = next(arm.policy for arm in setup.arms if arm.label == policy.label)
        owns = any(variable.owner == policy.label for variable in self._writer.variables.values())
        for i, j, k in np.argwhere(chosen).tolist():
            place, arm = (axes["p0"][i], axes["B"][j]), Arm(policy.label, axes["T"][k], made)
            if place[0] not in setup.folds:
                continue
            preparation = setup.preparation(place, stored_values(self._writer, place))
            try:
                tasks = preparation.policies(arm.label, made, arm.stages)
            except InputError:  # Running it again reports that.
                yield _Candidate(place, arm, (i, j, k), owns, False)
                continue
            kept = (each.stored for (_, T), each in preparation.kept.items() if arm.stages == T)
            is_costly = any(task.name or task.detached()[1] for task in tasks)
            yield _Candidate(place, arm, (i, j, k), any(kept), is_costly)

    def _has_kept(self, policy: PolicySpec) -> Flags:
        """By [p0, B, T]. A T that is only a prerequisite has kept values and no trials."""
        found = np.zeros(self._status.shape[1:-1], bool)
        for name, variable in self._writer.variables.items():
            if variable.owner == policy.label and variable.dims[:3] == schema.CELL[1:]:
                found |= ~np.isnan(self._writer.read(name)).reshape(*found.shape, -1).all(-1)
        return found

    def _row(self, policy: PolicySpec) -> int:
        return int(self._writer.axes["policy"].index(policy.label))

    def _rng(self, *key: int) -> np.random.Generator:
        """Each run that adds to a store checks another sample of it."""
        return np.random.default_rng([len(self._runs), *key])


def _spanning(candidates: list[_Candidate], rng: np.random.Generator) -> list[_Candidate]:
    """A few of them, among which each of their values of p0, B and T occurs."""
    shuffled = [candidates[i] for i in rng.permutation(len(candidates))]
    lacking: set[Any] = {value for each in shuffled for value in enumerate(each.at)}
    chosen = []
    while lacking:
        chosen.append(max(shuffled, key=lambda each: len(lacking & {*enumerate(each.at)})))
        lacking -= {*enumerate(chosen[-1].at)}
    return chosen
