"""Turning values that cannot be readings into lost ones, so that the others are kept."""

from collections.abc import Callable

import numpy as np

from pipeline.common.errors import InputError
from pipeline.experiment.measuring.calling import Reply
from pipeline.experiment.measuring.calls import Call
from pipeline.numerics.checks import Floats

Check = Callable[[Floats], None]


def screened(replies: dict[Call, Reply], check: Check) -> dict[Call, Reply]:
    """`check` raises InputError for such values. Usually one check clears all the replies."""
    values = np.concatenate([np.empty(0), *(reply.values for reply in replies.values())])
    if not _fault(values, check):
        return replies
    return {call: _screened(reply, check) for call, reply in replies.items()}


def _screened(reply: Reply, check: Check) -> Reply:
    if not (fault := _fault(reply.values, check)):
        return reply
    wrong = [value for value in np.unique(reply.values) if _fault(np.array([value]), check)]
    values = np.where(np.isin(reply.values, wrong), np.nan, reply.values)
    return reply._replace(
        values=values, wrong_value=f"measure returned a value that is no reading: {fault}"
    )


def _fault(values: Floats, check: Check) -> str:
    if np.isinf(values).any():
        return "a reading must be a finite number"
    try:
        if (given := values[~np.isnan(values)]).size:
            check(given)
    except InputError as error:
        return str(error)
    return ""
