"""The errors that the commands print as one message, without a traceback."""


class InputError(ValueError):
    """A config value, argument or file is wrong. The message names it and the remedy."""


class StudyError(RuntimeError):
    """A study could not finish. What it had finished is in the store."""


class WorkerKilledError(StudyError):
    """A task killed every worker that it was tried on."""


class InputWarning(UserWarning):
    """The input was used, but something in it deserves a look."""
