"""What follows from a check: the study goes on, a mend is accepted, or the store refuses it."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.common.errors import InputError, InputWarning
from pipeline.common.terminal import counted, say
from pipeline.store import schema
from pipeline.store.schema import DONE, FAILED
from pipeline.store.writer import Writer
from pipeline.study.check.repeat import Difference, SiteCheck, site_checks
from pipeline.study.check.sample import Cell, Sampler, over_whole_store
from pipeline.study.compatibility import continued, has_results, is_edited, overwrite_of
from pipeline.study.provenance import changed_versions, is_other_release
from pipeline.study.setup import Setup
from pipeline.study.spec import MetricSpec, PolicySpec

Spec = PolicySpec | MetricSpec

_CELLS_RUN_TWICE = 3


class Mends(NamedTuple):
    """What the store must give up or mark, since users have mended their code.

    Attributes:
        policies: their finished trials stay, and are marked.
        preparations: the policies whose kept values stay only beside finished trials.
        metrics: their values are erased.
    """

    policies: tuple[str, ...] = ()
    preparations: tuple[str, ...] = ()
    metrics: tuple[str, ...] = ()


class Check:
    """`run` carries out the sites' checks, on a cluster or in this process."""

    def __init__(
        self, setup: Setup, writer: Writer, run: Callable[[Sequence[SiteCheck]], None]
    ) -> None:
        self._study, self._writer, self._run = setup.study, writer, run
        self._setup = over_whole_store(setup, writer)
        self._sampler = Sampler(self._setup, writer)
        self.trials, self.seconds = 0, 0.0

    def admit(self, with_new_arguments: Sequence[str]) -> Mends:
        """Raises InputError, having changed nothing, if the study gives other results."""
        start = time.monotonic()
        cells = self._sampler.cells() if self._study.check != 0 else []
        sites = self._repeat(cells)
        self.trials = sum(site.trials for site in sites)
        found = sorted((d for site in sites for d in site.differences), key=_position)
        refusals: list[tuple[Spec, str]] = []
        mended, without_results = list[Spec](), list(with_new_arguments)
        for spec in continued(self._study, self._writer):
            differences = [each for each in found if _blames(each, spec)]
            if not has_results(spec, self._writer):
                without_results += [spec.name] * bool(differences)
                continue
            if differences and _is_users(spec):
                differences, other = self._run_twice(spec, differences, cells)
                if other is not None:
                    refusals.append((spec, _irreproducible(spec, differences[0], other)))
                    continue
            if self._is_mended(spec, bool(differences)):
                mended.append(spec)
            elif differences:
                refusals.append((spec, self._changed(spec, differences)))
        for metric, holders in self._unchecked_metrics(cells):
            if is_edited(metric, self._writer):
                text = f"Metric {metric.name} has been edited, and {_to_check(holders)}."
                refusals.append((metric, text))
        if refusals:
            raise InputError(
                f"store {self._writer.location} has results that this study does not reproduce.\n"
                + "".join(f"  {text}\n" for _, text in refusals)
                + "Undo the change, choose another store, or pass "
                + overwrite_of(self._study, [spec for spec, _ in refusals])
            )
        self.seconds = round(time.monotonic() - start, 2)
        self._report(cells, mended)
        for message in self._unchecked(cells):
            warnings.warn(message, InputWarning, stacklevel=2)
        policies = tuple(spec.label for spec in mended if isinstance(spec, PolicySpec))
        labels = {policy.label for policy in self._study.policies}
        preparations = dict.fromkeys(n for n in (*policies, *without_results) if n in labels)
        metrics = tuple(spec.name for spec in mended if isinstance(spec, MetricSpec))
        return Mends(policies, tuple(preparations), metrics)

    def _repeat(self, cells: Sequence[Cell]) -> list[SiteCheck]:
        sites = site_checks(self._setup, self._writer, cells)
        if sites:
            self._run(sites)
        return sites

    def _run_twice(
        self, spec: Spec, differences: list[Difference], cells: Sequence[Cell]
    ) -> tuple[list[Difference], float | None]:
        """Code that is not reproducible differs from itself too.

        Returns the differences that hold, or else the one that varies and its second value.
        """
        chosen = list(dict.fromkeys((d.place, d.arm) for d in differences))[:_CELLS_RUN_TWICE]
        sites = self._repeat([cell for cell in cells if (cell.place, cell.arm) in chosen])
        again = {_position(d): d for s in sites for d in s.differences if _blames(d, spec)}
        if not again and all(isinstance(each.now, str) for each in differences):
            return [], None  # A passing fault, such as a service that did not answer.
        for first in (each for each in differences if (each.place, each.arm) in chosen):
            second = again.get(_position(first))
            if second is not None and second.variable != first.variable:
                continue
            other = first.stored if second is None else second.now
            if isinstance(first.now, str) or isinstance(other, str):
                continue
            if abs(other - first.now) > schema.TOLERANCE * abs(first.now):
                return [first], other
        return differences, None

    def _is_mended(self, spec: Spec, differs: bool) -> bool:
        """Only code with failed trials can be. A comment, or an upgraded library, is no mend."""
        status, axes = self._writer.read("status"), self._writer.axes
        labels = [spec.label] if isinstance(spec, PolicySpec) else axes["policy"]
        failing = [x for x in labels if (status[axes["policy"].index(x)] == FAILED).any()]
        if not (failing and _is_users(spec)):
            return False
        edited = is_edited(spec, self._writer)
        if differs and edited:
            return True
        if not (differs or (edited and isinstance(spec, PolicySpec))):
            return False
        return any(site.passed for site in self._repeat(self._sampler.failed_cells(failing)))

    def _changed(self, spec: Spec, differences: Sequence[Difference]) -> str:
        first = differences[0]
        if not isinstance(first.now, str):
            what = f"{first.variable} was {first.stored:.12g} and is now {first.now:.12g}"
        elif first.seed is None:
            what = f"it can no longer be prepared ({first.now})"
        else:
            what = f"{first.variable} was {first.stored:.12g}, and it now fails ({first.now})"
        cells = len({(each.place, each.arm) for each in differences})
        more = f" It differs in {counted(cells - 1, 'more cell')}." * (cells > 1)
        cause = self._likely_cause(spec, first.arm.label)
        return f"{_title(spec)} has changed: {_where(first)}, {what}.{more} Likely cause: {cause}."

    def _likely_cause(self, spec: Spec, label: str) -> str:
        runs = schema.decoded(self._writer.attributes, "provenance")
        runs = [run for run in runs if label in run["policies"]]
        causes, edited = changed_versions(runs), is_edited(spec, self._writer)
        causes = [f"the store was made with {' and '.join(causes)}"] * bool(causes)
        if edited:
            return ", or ".join(["its files have been edited", *causes])
        if _is_users(spec) or self._study.shared_code:
            code = "your code, or in " * (edited is None or bool(self._study.shared_code))
            causes.append(
                f"a change in {code}something that it reads, such as a file, an environment "
                "variable or a module that it imports by name"
            )
        if is_other_release(runs):
            causes.append("this package has changed since the store was made")
        return ", or ".join(causes) or "another kind of processor, or a change to the store's files"

    def _report(self, cells: Sequence[Cell], mended: Sequence[Spec]) -> None:
        if self._study.check == 0:
            say("Not checking the stored trials, since check=0")
        elif cells:
            prepared = sum(cell.prepares for cell in cells)
            also = f" and {counted(prepared, 'preparation')}" * bool(prepared)
            labels = ", ".join(dict.fromkeys(cell.arm.label for cell in cells))
            metrics = dict.fromkeys(m for cell in cells for names in cell.seeds for m in names)
            say(
                f"Checked {counted(self.trials, 'stored trial')}{also} of {labels}"
                + f", with {', '.join(metrics)}," * bool(metrics)
                + f" by running them again, in {self.seconds:.1f} s"
                + " (check=all would run them all)" * (self._study.check is None)
            )
        for message in map(_mend_warning, mended):
            warnings.warn(message, InputWarning, stacklevel=2)

    def _unchecked(self, cells: Sequence[Cell]) -> list[str]:
        checked, status = (
            {cell.arm.label for cell in cells if cell.seeds},
            self._writer.read("status"),
        )
        return [
            f"no stored trial of {spec.label} could be checked: each may be from before a mend, or "
            f"is at a p0 that this study cannot repeat. If it has changed, pass "
            f"'overwrite=[{spec.label}]'"
            for spec in continued(self._study, self._writer)
            if isinstance(spec, PolicySpec) and spec.label not in checked and self._study.check != 0
            if (status[self._writer.axes["policy"].index(spec.label)] == DONE).any()
        ] + [
            f"the metric {metric.name} may have changed, and {_to_check(holders)}"
            for metric, holders in self._unchecked_metrics(cells)
        ]

    def _unchecked_metrics(self, cells: Sequence[Cell]) -> Iterator[tuple[MetricSpec, list[str]]]:
        """Each metric that only policies outside this study have values of, with those policies."""
        checked = {name for cell in cells for names in cell.seeds for name in names}
        for spec in continued(self._study, self._writer) if self._study.check != 0 else ():
            if (
                isinstance(spec, MetricSpec)
                and spec.name in self._writer.variables.keys() - checked
            ):
                rows = zip(self._writer.axes["policy"], self._writer.read(spec.name), strict=True)
                holders = {label for label, values in rows if not np.isnan(values).all()}
                if others := holders - {policy.label for policy in self._study.policies}:
                    yield spec, sorted(others)


def _to_check(holders: Sequence[str]) -> str:
    return f"its stored values cannot be checked unless policies includes {' or '.join(holders)}"


def _is_users(spec: Spec) -> bool:
    return isinstance(spec, MetricSpec) or spec.is_own


def _blames(difference: Difference, spec: Spec) -> bool:
    if isinstance(spec, MetricSpec):
        return difference.metric == spec.name
    return difference.metric is None and difference.arm.label == spec.label


def _position(difference: Difference) -> tuple[object, ...]:
    """Kept values come first, since a cell's trials follow from them."""
    arm, seed = difference.arm, difference.seed
    name = difference.variable if seed is None else difference.metric or ""
    return seed is not None, difference.place, arm.label, arm.stages, seed or 0, name


def _title(spec: Spec) -> str:
    return f"{'Metric' if isinstance(spec, MetricSpec) else 'Policy'} {spec.name}"


def _where(difference: Difference) -> str:
    (p0, per_test), arm = difference.place, difference.arm
    policy = f"for {arm.label} " * (difference.metric is not None)
    seed = "" if difference.seed is None else f", seed {difference.seed}"
    return f"{policy}at p0={p0:g}, B={per_test:g}, T={arm.stages}{seed}"


def _irreproducible(spec: Spec, first: Difference, other: float) -> str:
    return (
        f"{_title(spec)} is not reproducible: {_where(first)}, {first.variable} was "
        f"{first.stored:.12g}, and two more runs gave {first.now:.12g} and {other:.12g}. It may "
        "use an unseeded generator, the clock or a service. Draw random numbers from state.rng, "
        "or pass check=0 to go on without any check."
    )


def _mend_warning(spec: Spec) -> str:
    if isinstance(spec, MetricSpec):
        return (
            f"the code of the metric {spec.name} has changed since trials failed. Its old values "
            "are erased, and this study's trials run again to supply it"
        )
    return (
        f"the code of {spec.label} has changed since it failed. Its finished trials are kept; if "
        f"the change affects them too, pass 'overwrite=[{spec.label}]'"
    )
