"""The errors that the commands print as one message, without a traceback."""

from pipeline.common.redaction import scrub


class _Scrubbed(Exception):
    """Messages quote users' values and libraries' errors, and either may hold a credential."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*(scrub(part) if isinstance(part, str) else part for part in parts))


class InputError(_Scrubbed, ValueError):
    """A config value, argument or file is wrong. The message names it and the remedy."""


class StudyError(_Scrubbed, RuntimeError):
    """A study could not finish. What it had finished is in the store."""


class WorkerKilledError(StudyError):
    """A task killed every worker that it was tried on."""


class InputWarning(_Scrubbed, UserWarning):
    """The input was used, but something in it deserves a look."""
