"""The `.json` file beside a journal, with what its rows cannot say.

A journal resumes without it. With it, a stage ends as it began even if the plan or this package
has changed since, and a refusal can say what differs.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from pipeline.common.errors import StudyError
from pipeline.experiment.measuring.journal_file import replace_file


@dataclass
class Notes:
    """Older files have only the first two of these.

    Attributes:
        question: what was asked in the last stage.
        stages: each one's `StagePlan`, by its number as text.
        items: the names that each digest of the question in the journal was made with.
        function: the name of the one that was last used.
        ended_at: the journal's count of rows when a stage last came to its end.
        charged: the price of the calls that were cut off by no fault of their own. They have no
            rows, since a lost reading counts against its item. It also makes up for any change of
            `costs` since the rows were paid for.
        costs: the price of one reading of each item, if the budget is in a currency.
    """

    question: dict[str, Any] = field(default_factory=dict)
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)
    items: dict[str, list[str]] = field(default_factory=dict)
    function: str = ""
    ended_at: int = 0
    charged: float = 0
    costs: dict[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Self:
        """A value that is missing or damaged is left at its default."""
        notes = cls()
        try:
            stored = dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return notes
        for key, default in vars(cls()).items():
            kind = (int, float) if isinstance(default, int) else type(default)
            if isinstance(stored.get(key), kind):
                setattr(notes, key, stored[key])
        return notes

    def write(self, path: Path) -> None:
        try:
            replace_file(path, json.dumps(vars(self)).encode())
        except OSError as error:
            raise StudyError(f"{path} cannot be written: {error.strerror}") from None
