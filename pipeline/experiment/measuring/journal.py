"""The journal: every reading that came back, and every unit that may have been billed."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.common.locking import exclusive
from pipeline.common.redaction import redacted
from pipeline.experiment.measuring import continuity
from pipeline.experiment.measuring.calls import Call, Series, StagePlan
from pipeline.experiment.measuring.journal_file import JournalFile
from pipeline.experiment.measuring.notes import Notes
from pipeline.experiment.measuring.prices import Prices, exact
from pipeline.experiment.plans import Plan
from pipeline.numerics.checks import Floats
from pipeline.tables import decoding
from pipeline.tables.cells import unguard
from pipeline.tables.export import format_text
from pipeline.tables.journal import (
    CALL,
    COLUMNS,
    HEADER,
    HEADER_WITH_ARM,
    is_journal,
    parse_rows,
    repeated_rows,
    whole_rows,
)

_MOST_SPELT_OUT = 50  # A longer call of 0s and 1s is one row, which says as much.
_ROW_BYTES = 70  # At most, beside the name.


@contextmanager
def open_journal(
    path: Path, plan: Plan, function: str, same_measurement: bool = False
) -> Iterator["Journal"]:
    """Raises InputError, with nothing changed, if the file is in use or is not this run's."""
    if path.is_dir():
        raise InputError(f"journal {path} is a folder; name a file, such as readings.csv")
    real = path.resolve()
    with ExitStack() as stack:
        try:
            real.parent.mkdir(parents=True, exist_ok=True)
            confirm = stack.enter_context(exclusive(Path(f"{real}.lock"), f"journal {path}"))
            with real.open("a+b") as file:
                file.seek(0)
                data = file.read()
        except OSError as error:
            raise InputError(f"journal {path} cannot be written: {error.strerror}") from None
        yield Journal(path, data, plan, function, same_measurement, confirm)


class Journal:
    """An open journal.

    Attributes:
        stage: the last that has a row, or 0.
        readings: how many it has, lost ones aside, by arm. Without arms, all are under "".
        billed: the price of all that the service may have billed.
        failed_tries: the billed failures of each of the last stage's calls.
        failures_in_a_row: the calls of each series that brought nothing, since its last reading, as
            they stood when the journal was opened.
        added_items: those that have joined the plan since the last stage began.
    """

    def __init__(
        self,
        path: Path,
        data: bytes,
        plan: Plan,
        function: str,
        same_measurement: bool,
        confirm: Callable[[], None],
    ) -> None:
        self.path, self._plan, self._function = path, plan, function
        self._notes_path = Path(f"{path.resolve()}.json")
        self.prices = Prices.of(plan)
        content = _whole_content(path, data, HEADER_WITH_ARM if plan.common.arms else HEADER)
        # Those of a journal that was deleted do not belong to this one.
        self._notes = Notes.read(self._notes_path) if data else Notes()
        rows = self._opening_rows = _rows(path, content)
        self._notes.items = continuity.items_by_question(str(path), plan, rows, self._notes)
        if not same_measurement:
            continuity.refuse_another_function(str(path), function, rows, self._notes)
        self._file = JournalFile(path, content, confirm)

        self._question = continuity.question_digest(plan, plan.items or ())
        self._digests = f"{self._question}-{continuity.function_digest(function)}"
        self._is_binary, self._cell = plan.question.get("kind") == "binary", cache(format_text)
        self.stage = self._row_count = 0
        self.readings: Counter[str] = Counter()
        self._note_prices(rows)
        self.billed = self._billed_before_stage = exact(self._notes.charged)
        self._recorded: Counter[Call] = Counter()  # The last stage's units, lost ones included.
        self.failed_tries: Counter[Call] = Counter()
        self.failures_in_a_row: Counter[Series] = Counter()
        self._count_rows(rows)
        latest = rows["question"][rows["stage"] == self.stage]
        known = set(self._notes.items[latest.iloc[0]] if self.stage else plan.items or ())
        self.added_items = [item for item in plan.items or () if item not in known]

    def _note_prices(self, rows: pd.DataFrame) -> None:
        """What has been billed stays as it was when the plan's costs change."""
        notes, old, new = self._notes, Prices(self._notes.costs), self.prices
        notes.costs = new.costs
        if old.costs and new.costs and old != new:
            bought = rows.groupby("item")["units"].sum().to_dict().items()
            change = sum(old.price(str(item), n) - new.price(str(item), n) for item, n in bought)
            notes.charged = float(exact(notes.charged) + change)
            notes.write(self._notes_path)

    def _count_rows(self, rows: pd.DataFrame) -> None:
        rows = rows.assign(read=rows["units"].where(rows["value"] != "", 0), rows=1)
        calls = rows.groupby(["item", "stage", "first", "size", "arm", "failure"], sort=False)
        totals = calls[["units", "read", "rows"]].sum().reset_index()
        columns = totals.sort_values("stage", kind="stable").to_dict("list").values()
        for *fields, failure, units, read, count in zip(*columns, strict=True):
            call, failures = Call(*fields), self.failures_in_a_row
            self._count(call, units, read, count, failure)
            failures[call.series] = 0 if read else failures[call.series] + 1

    def _count(self, call: Call, units: int, read: int, rows: int, failure: int = 0) -> None:
        if call.stage > self.stage:
            self.stage, self._billed_before_stage = call.stage, self.billed
            self._recorded, self.failed_tries = Counter(), Counter()
        if failure:
            self.failed_tries[call] = max(self.failed_tries[call], failure)
        else:
            self._recorded[call] += units
        self._row_count += rows
        self.readings[call.arm] += read
        self.billed += self.prices.price(call.item, units)

    def before_last_stage(self) -> tuple[pd.DataFrame, Decimal]:
        """The rows of the earlier stages, and what had been billed for them."""
        rows, columns = self._opening_rows, [*COLUMNS, *["arm"] * bool(self._plan.common.arms)]
        return rows.loc[rows["stage"] < self.stage, columns], self._billed_before_stage

    def opening_units(self) -> int:
        """What a typical series had in the first stage."""
        rows = self._opening_rows.query("stage == stage.min() and failure == 0")
        return int(rows.groupby(["item", "arm"])["units"].sum().median()) if len(rows) else 1

    def noted_plan(self) -> StagePlan | None:
        """That of the last stage, if the notes still have it."""
        with suppress(AttributeError, KeyError, TypeError):
            return StagePlan.from_json(self._notes.stages[str(self.stage)])
        return None

    def missing(self, calls: Sequence[Call]) -> list[Call] | None:
        """What the last stage lacks of these calls, or None if its rows are not from them."""
        by_series = defaultdict(list)
        for call in sorted(calls):
            by_series[call.series].append(call)
        done: Counter[Call] = Counter()
        for part, units in self._recorded.items():  # A service may have answered a call in parts.
            own = by_series[part.series]
            place = bisect_right(own, part.first, key=lambda call: call.first) - 1
            if place < 0 or part.first + part.units > own[place].first + own[place].units:
                return None
            done[own[place]] += units
        if self._notes.ended_at == self._row_count:
            return []
        # A call whose rows were torn is made whole again, so that it gets the same `rng`.
        rests = (
            call if done[call] == self._recorded[call] < call.units else call.after(done[call])
            for call in calls
        )
        return [rest for rest in rests if rest.units > 0]

    def price(self, call: Call) -> Decimal:
        """What a try of this call can add to `billed`."""
        return self.prices.price(call.item, call.units - self._recorded[call])

    def rest_of(self, call: Call, values: int) -> Call:
        """The part of a call that is still wanted once so many of its values have come."""
        return call.after(max(values, self._recorded[call]))

    def begin_stage(self, plan: StagePlan) -> None:
        """Note a stage before its first call. Refuses one that could not be read back."""
        rows = [(c.series, 1 if self._is_summed(c.units) else c.units) for c in plan.calls()]
        sizes = {series: len("".join(series).encode()) + _ROW_BYTES for series in plan.units}
        count = self._row_count + sum(n for _, n in rows)
        size = len(self._file) + sum(n * sizes[series] for series, n in rows)
        if count > decoding.MAX_ROWS or size > decoding.MAX_BYTES:
            raise InputError(
                f"stage {plan.stage} could take journal {self.path} past {decoding.MAX_ROWS:,} "
                f"rows or {decoding.MAX_BYTES >> 20} MiB, the most that is read back. Lower the "
                "budget, shorten the items' names, or make a unit the mean of several readings"
            )
        notes = self._notes
        notes.stages[str(plan.stage)] = plan.to_json()
        notes.question = redacted(continuity.question_of(self._plan, self._plan.items or ()))
        notes.items[self._question], notes.function = list(self._plan.items or ()), self._function
        notes.write(self._notes_path)

    def end_stage(self) -> None:
        """The calls that were given up are then not made again on resuming."""
        self._notes.ended_at = self._row_count
        self._notes.write(self._notes_path)

    def verified_path(self) -> Path:
        """The journal's path, once the file is known to hold all that was written to it."""
        self._file.verify()
        return self.path

    def charge(self, calls: Sequence[Call]) -> None:
        """For calls that were cut off, and may have been billed. They get no rows."""
        if cost := sum(map(self.price, calls)):
            self.billed += cost
            self._notes.charged = float(exact(self._notes.charged) + cost)
            self._notes.write(self._notes_path)

    def append(self, answered: Sequence[tuple[Call, Floats]], failed: Sequence[Call]) -> None:
        """Enter calls' values, with NaN for a lost one, and tries that were billed for nothing."""
        lines = []
        for asked, values in answered:
            had = self._recorded[asked]  # Before a tear.
            call, values = asked if had else asked._replace(units=values.size), values[had:]
            if values.size:
                cells = self._cells(values)
                lines += self._lines(call, cells)
                self._count(call, values.size, int(np.isfinite(values).sum()), len(cells))
        for call in failed:
            if call.units:
                number = self.failed_tries[call] + 1
                lines += self._lines(call, [f",{call.units}"], f"!{number}")
                self._count(call, call.units, 0, 1, number)
        if lines:
            self._file.append("".join(lines).encode())

    def _cells(self, values: Floats) -> list[str]:
        """The value and the units of each row."""
        if not self._is_summed(values.size):
            return [f"{_text(value)},1" for value in values.tolist()]
        parts = values[~np.isnan(values)], values[np.isnan(values)]
        return [f"{_text(float(part.mean()))},{part.size}" for part in parts if part.size]

    def _lines(self, call: Call, cells: list[str], failure: str = "") -> list[str]:
        start, name = f"{self._cell(call.item)},{call.stage}", f"{call.first}+{call.units}{failure}"
        arm = f",{self._cell(call.arm)}" if call.arm else ""
        return [f"{start},{cell},{self._digests}:{name}{arm}\n" for cell in cells]

    def _is_summed(self, units: int) -> bool:
        return self._is_binary and units > _MOST_SPELT_OUT


def _text(value: float) -> str:
    return "" if math.isnan(value) else repr(value).removesuffix(".0")


def _whole_content(path: Path, data: bytes, header: bytes) -> bytes:
    if not (is_journal(data) or HEADER_WITH_ARM.startswith(data.rstrip(b"\0"))):
        raise InputError(
            f"{path} is not a journal, which has the columns {header.decode()}, and is left as it "
            "is; name a new file. If another program has saved a journal in its own form, "
            "`decide` still reads that"
        )
    content = whole_rows(data)
    return content if content.count(b"\n") > 1 else header + b"\n"


def _rows(path: Path, content: bytes) -> pd.DataFrame:
    """Each row once, with the parts of its `call` as further columns."""
    try:
        rows = parse_rows(content)
        rows = rows[~repeated_rows(f"journal {path}", rows)]
        codes, names = pd.factorize(rows["call"])
        parts = (
            pd.Series(names, dtype=str).str.extract(CALL).fillna({"function": "", "failure": "0"})
        )
        parts = parts.astype(dict.fromkeys(("first", "size", "failure"), int)).iloc[codes]
        rows = rows.astype({"stage": int, "units": int}).assign(item=rows["item"].map(unguard))
        rows["arm"] = rows["arm"].map(unguard) if "arm" in rows else ""
        return rows.join(parts.set_axis(rows.index))
    except InputError:
        raise
    except UnicodeDecodeError:
        raise InputError(
            f"journal {path} has been saved in another encoding; save it as UTF-8"
        ) from None
    except ValueError:
        raise InputError(
            f"journal {path} has a row that `run` did not write; put your own readings in another "
            "file, and give `decide` both"
        ) from None
