"""Preloaded by each worker process that we start on this machine."""

from pipeline.common.streams import replace_streams


def dask_setup(worker: object) -> None:
    """Such a worker shares the driver's terminal. A print must not fail once that has gone."""
    replace_streams(scrub_stdout=True)  # Under `run`, that goes to stderr too.
