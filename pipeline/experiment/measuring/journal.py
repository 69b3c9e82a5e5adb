"""The journal of readings, its one writer, and the note beside it of how each stage was planned.

The journal alone is enough to resume. The note lets a stage end as it began even if the budget or
this package has changed since, and says how another question differs.
"""

import csv
import hashlib
import io
import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from pipeline.common.errors import InputError, StudyError
from pipeline.common.redaction import redacted
from pipeline.experiment.measuring.calls import Call, StagePlan
from pipeline.numerics.checks import Floats
from pipeline.tables import decoding
from pipeline.tables.cells import unguard
from pipeline.tables.export import format_text
from pipeline.tables.journal import HEADER, is_journal, whole_rows

_MOST_SPELT_OUT = 50  # A longer call of 0s and 1s is one row, which says as much.
_ROW_BYTES = 60  # At most, beside the name.


@contextmanager
def open_journal(path: Path, question: Mapping[str, Any], binary: bool) -> Iterator["Journal"]:
    """Raises InputError, with nothing changed, if the file is in use or is not this question's."""
    if path.is_dir():
        raise InputError(f"journal {path} is a folder; name a file, such as readings.csv")
    real = path.resolve()
    with ExitStack() as stack:
        try:
            real.parent.mkdir(parents=True, exist_ok=True)
            # The operating system releases this lock when its holder dies.
            stack.enter_context(filelock.FileLock(f"{real}.lock", blocking=False))
            journal = Journal(path, stack.enter_context(real.open("a+b", 0)), question, binary)
        except filelock.Timeout:
            raise InputError(
                f"journal {path} is being written by another run; wait for it, or name another"
            ) from None
        except OSError as error:
            raise InputError(f"journal {path} cannot be written: {error.strerror}") from None
        yield journal


class Journal:
    """An open journal.

    Attributes:
        stage: the last that has a row, or 0.
        recorded: the units that each of that stage's calls has in it, lost ones included.
        spent: the units of all stages that were not lost.
    """

    def __init__(
        self, path: Path, file: io.FileIO, question: Mapping[str, Any], binary: bool
    ) -> None:
        self.path, self._file, self._binary = path, file, binary
        self._note_path = Path(f"{path.resolve()}.json")
        self._question = json.loads(json.dumps(question))
        digest = hashlib.sha256(json.dumps(self._question, sort_keys=True).encode())
        self._mark = "q" + digest.hexdigest()[:7]
        self._name = cache(format_text)
        self.stage = self.spent = self._rows = 0
        self.recorded: Counter[Call] = Counter()
        self._with_losses: set[str] = set()
        self._with_readings: set[str] = set()
        self._note: dict[str, Any] = {"question": {}, "stages": {}}
        with suppress(OSError, ValueError, KeyError, TypeError):
            note = json.loads(self._note_path.read_bytes())
            self._note = {key: dict(note[key]) for key in self._note}
        self._recover()

    def _recover(self) -> None:
        self._file.seek(0)
        data = self._file.readall()
        if not (is_journal(data) or HEADER.startswith(data.rstrip(b"\0"))):
            raise InputError(
                f"{self.path} is not a journal, which has the columns {HEADER.decode()}, and is "
                "left as it is; name a new file. If another program has saved a journal in its own "
                "form, `decide` still reads that"
            )
        whole = whole_rows(data)
        try:
            rows = csv.reader(io.StringIO(whole.decode(), newline=""), strict=True)
        except UnicodeDecodeError:
            raise InputError(
                f"journal {self.path} has been saved in another encoding; save it as UTF-8"
            ) from None
        try:
            next(rows, None)
            counted = Counter((i, s, not v, u, c) for i, s, v, u, c in filter(None, rows))
            for (item, stage, is_lost, units, name), count in counted.items():
                mark, first, size = name.replace("+", ":").split(":")
                self._refuse_if_other(mark)
                call = Call(unguard(item), int(stage), int(first), int(size))
                self._count(call, int(units) * count, count, is_lost)
        except InputError:
            raise
        except (ValueError, csv.Error):
            raise InputError(
                f"journal {self.path} has a row that `run` did not write, at or above line "
                f"{rows.line_num:,}; put your own readings in another file, and give `decide` both"
            ) from None
        if len(whole) < len(data):
            self._file.truncate(len(whole))
        if not whole:
            self._write(HEADER + b"\n")
            _sync_folder(self._note_path.parent)

    def _refuse_if_other(self, mark: str) -> None:
        if mark == self._mark:
            return
        was, now = self._note["question"], redacted(self._question)
        changes = [
            f"{key} was {was.get(key)}, and is now {now.get(key)}"
            for key in was | now
            if was and was.get(key) != now.get(key)
        ]
        detail = f" ({'; '.join(changes)[:300]})" if changes else ""
        raise InputError(
            f"journal {self.path} is from another question{detail}. Name a new journal, or restore "
            "the plan. `decide` can put a new question to the same readings"
        )

    def _count(self, call: Call, units: int, rows: int, is_lost: bool) -> None:
        if call.stage > self.stage:
            self.stage, self.recorded = call.stage, Counter()
        if call.stage == self.stage:
            self.recorded[call] += units
        self._rows += rows
        self.spent += 0 if is_lost else units
        (self._with_losses if is_lost else self._with_readings).add(call.item)

    @property
    def broken(self) -> set[str]:
        """The items whose readings were all lost."""
        return self._with_losses - self._with_readings

    def before_last_stage(self) -> pd.DataFrame:
        frame = pd.read_csv(self.path, dtype=str, keep_default_na=False)
        return frame[frame["stage"].astype(int) < self.stage]

    def noted_plan(self) -> StagePlan | None:
        """That of the last stage, if the note still has it."""
        with suppress(KeyError, TypeError):
            return StagePlan(**self._note["stages"][str(self.stage)])
        return None

    def note(self, plan: StagePlan) -> None:
        """Before a stage's first call. Refuses one that would make the journal unreadable."""
        calls = plan.calls()
        rows = [1 if self._is_summed(call.units) else call.units for call in calls]
        size = sum(
            n * (len(c.item.encode()) + _ROW_BYTES) for c, n in zip(calls, rows, strict=True)
        )
        size += os.fstat(self._file.fileno()).st_size
        if self._rows + sum(rows) > decoding.MAX_ROWS or size > decoding.MAX_BYTES:
            raise InputError(
                f"stage {plan.stage} could take journal {self.path} past {decoding.MAX_ROWS:,} "
                f"rows or {decoding.MAX_BYTES >> 20} MiB, the most that is read back. Lower the "
                "budget, shorten the items' names, or make a unit the mean of several readings"
            )
        stages = self._note["stages"] | {str(plan.stage): plan._asdict()}
        self._note = {"question": redacted(self._question), "stages": stages}
        draft = self._note_path.with_suffix(".draft")
        with self._reporting(), draft.open("w", encoding="utf-8") as file:
            json.dump(self._note, file)
            file.flush()
            os.fsync(file.fileno())
        with self._reporting():
            draft.replace(self._note_path)

    def append(self, results: Sequence[tuple[Call, Floats | None]]) -> None:
        """Each call's readings, or None if they are lost. They are on the disk when it returns."""
        lines = []
        for call, values in results:
            had = self.recorded[call] if call.stage == self.stage else 0  # Before a tear.
            units = call.units - had
            if self._is_summed(units):
                cells = [f"{'' if values is None else _text(float(np.mean(values[had:])))},{units}"]
            elif values is None:
                cells = [",1"] * units
            else:
                cells = [f"{_text(value)},1" for value in values[had:].tolist()]
            start = f"{self._name(call.item)},{call.stage}"
            lines += [f"{start},{cell},{self._mark}:{call.first}+{call.units}\n" for cell in cells]
            self._count(call, units, len(cells), values is None)
        if lines:
            self._write("".join(lines).encode())

    def _is_summed(self, units: int) -> bool:
        return self._binary and units > _MOST_SPELT_OUT

    def _write(self, data: bytes) -> None:
        with self._reporting():
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StudyError(f"journal {self.path} cannot be written: {error.strerror}") from None


def _text(value: float) -> str:
    return repr(value).removesuffix(".0")


def _sync_folder(folder: Path) -> None:
    """So that a new file's name outlasts a power cut too. Windows has no need, and no way."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
