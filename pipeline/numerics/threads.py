"""Matrix products on one thread, whose sums round the same way on every run."""

import threading
from contextlib import ContextDecorator
from functools import cached_property
from typing import Any

import numpy as np  # noqa: F401  Its BLAS must be loaded before it can be found.

from pipeline.common import environment

with environment.restored("KMP_DUPLICATE_LIB_OK"):  # threadpoolctl sets it on import.
    from threadpoolctl import ThreadpoolController


class OneThread(ContextDecorator):
    """Limits the thread pools of these kinds, among the libraries loaded at its first use.

    Some limits are the whole process's, so only the last caller to leave lifts them. Others are a
    thread's own, so every caller sets them.
    """

    def __init__(self, *kinds: str) -> None:
        self._kinds, self._lock, self._inside = list(kinds), threading.Lock(), 0

    @cached_property
    def _pools(self) -> Any:
        return ThreadpoolController().select(user_api=self._kinds)

    def __enter__(self) -> None:
        with self._lock:
            limit = self._pools.limit(limits=1)
            self._hand_over()
            if not self._inside:
                self._first = limit
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._first.restore_original_limits()
                self._hand_over()

    def _hand_over(self) -> None:
        """threadpoolctl ignores all other threads until the one that set a limit ends a `with`."""
        with self._pools.limit(limits=None):
            pass


one_thread = OneThread("blas")
