"""Whether a plan and a function may carry on a journal: the question stays, and items only join."""

import hashlib
import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import pandas as pd

from pipeline.common.errors import InputError
from pipeline.common.redaction import redacted
from pipeline.experiment.measuring.notes import Notes
from pipeline.experiment.plans import Plan
from pipeline.tables.cells import show


def question_of(plan: Plan, items: Collection[str]) -> dict[str, Any]:
    """In the form that journals have always held the digest of."""
    names = sorted(items)
    summary = f"{len(names):,} names ({_digest(json.dumps(names))[:8]})"
    return dict(json.loads(json.dumps(plan.question_about(names) | {"items": summary})))


def question_digest(plan: Plan, items: Collection[str]) -> str:
    return "q" + _digest(json.dumps(question_of(plan, items), sort_keys=True))[:7]


def function_digest(name: str) -> str:
    return "f" + _digest(name)[:5]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def items_by_question(
    name: str, plan: Plan, rows: pd.DataFrame, notes: Notes
) -> dict[str, list[str]]:
    """For each digest in the column `question` of `rows`, those of the plan's items it was for.

    Raises:
        InputError: if one is from another question, or from items that the plan lacks.
    """
    found = {}
    for digest in rows["question"].unique():
        for names in _candidates(digest, plan, rows, notes):
            items = [item for item in plan.items or () if item in names]
            if len(items) == len(names) > 0 and question_digest(plan, items) == digest:
                found[digest] = items
                break
        else:
            raise InputError(
                f"journal {name} is from another question{_changes(plan, rows, notes)}. Name a new "
                "journal, or restore the plan. `decide` can put a new question to the same readings"
            )
    return found


def _candidates(
    digest: str, plan: Plan, rows: pd.DataFrame, notes: Notes
) -> Iterator[Collection[str]]:
    """The notes may be lost, or too old to list the items. A stage usually measures them all."""
    yield set(plan.items or ())
    with suppress(KeyError, TypeError):
        yield set(notes.items[digest])
    with suppress(KeyError, TypeError):
        yield {item for stage in notes.stages.values() for item in stage["units"]}
    with suppress(KeyError, ValueError):
        count = int(str(notes.question["items"]).split()[0].replace(",", ""))
        yield set((plan.items or [])[:count])
    last = rows["stage"][rows["question"] == digest].max()
    yield set(rows["item"][rows["stage"] <= last])


def _changes(plan: Plan, rows: pd.DataFrame, notes: Notes) -> str:
    if gone := sorted(set(rows["item"]).difference(plan.items or ())):
        return f" (its item {show(gone[0])} is not in the plan; items may be added, not removed)"
    was, now = notes.question, redacted(question_of(plan, plan.items or ()))
    changes = [
        f"{key} was {was.get(key)}, and is now {now.get(key)}"
        for key in was | now
        if was and was.get(key) != now.get(key)
    ]
    return f" ({'; '.join(changes)[:300]})" if changes else ""


def refuse_another_function(name: str, function: str, rows: pd.DataFrame, notes: Notes) -> None:
    """The last reading decides, so that a change needs to be confirmed only once."""
    digests = rows["function"][rows["value"] != ""]
    if digests.empty or digests.iloc[-1] in ("", function_digest(function)):
        return
    is_noted = function_digest(notes.function) == digests.iloc[-1]
    raise InputError(
        f"journal {name} was measured by {notes.function if is_noted else 'another function'}, "
        f"not by {function}. Name a new journal. Or, if both measure the same thing, add "
        "--same-measurement, or same_measurement=True in Python"
    )
