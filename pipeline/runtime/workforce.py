"""Which of a cluster's workers may compute: those that have the driver's code."""

import time

from distributed import Client

from pipeline.errors import StudyError
from pipeline.runtime.worker import code_fingerprint
from pipeline.terminal import say

_NOTICE_SECONDS = 10


class Workforce:
    def __init__(self, client: Client, patience: float) -> None:
        self.client, self.patience = client, patience
        self.threads = 0
        self.refused: set[str] = set()
        self._checked: set[str] = set()
        self._usable: list[str] = []
        self._last_staffed = time.monotonic()
        self._noticed = False

    @property
    def allowed(self) -> list[str] | None:
        """The workers to keep tasks on, or None while there has been no reason to."""
        return self._usable if self.refused else None

    def review(self, suspicious: bool = False) -> bool:
        """Look at who is there now. Returns whether `allowed` has changed.

        Each task checks its own worker, so workers are only asked for their code once a task has
        failed (`suspicious`), or once one has been refused.
        """
        before = self.allowed
        try:
            present: dict[str, int] = self.client.nthreads(callback_timeout=self.patience)
            if suspicious or self.refused:
                self._check(sorted(set(present) - self._checked))
        except (OSError, RuntimeError, AttributeError) as error:
            raise StudyError(
                f"lost the scheduler ({error or 'no answer'}). Finished trials are stored; "
                "run the same command again to resume"
            ) from None
        self._usable = sorted(set(present) - self.refused)
        self.threads = sum(present[worker] for worker in self._usable)
        self._mind_the_wait()
        return self.allowed != before

    def _check(self, workers: list[str]) -> None:
        if not workers:
            return
        answers = self.client.run(code_fingerprint, workers=workers, on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, OSError):  # It has just left.
                continue
            self._checked.add(worker)
            if answer != code_fingerprint():
                self.refused.add(worker)
                has = answer if isinstance(answer, str) else f"no usable package ({answer!r})"
                say(
                    f"warning: worker {worker} has different code and gets no work: it has {has}; "
                    f"the driver has {code_fingerprint()}"
                )

    def _mind_the_wait(self) -> None:
        if self.threads:
            self._last_staffed, self._noticed = time.monotonic(), False
        waited = time.monotonic() - self._last_staffed
        if waited > self.patience:
            kind = "worker with the driver's code" if self.refused else "worker"
            raise StudyError(
                f"no {kind} arrived in {self.patience:g} s. Start some, or raise cluster.wait; "
                "the same command resumes"
            )
        if waited > _NOTICE_SECONDS and not self._noticed:
            self._noticed = True
            say(f"Waiting for workers, for up to {self.patience:g} s (cluster.wait)")
