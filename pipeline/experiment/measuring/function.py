"""The user's function: its name, and how it gets to a worker."""

import gc
import importlib
import inspect
import io
import pickle
import pickletools
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.common.usercode.loading import importable
from pipeline.common.usercode.shipping import Serialized, serialize

#: Takes (item, units, rng), and the keyword `arm` if the plan has arms.
Measure = Callable[..., Any]

_PROCESS_POOLS = {"multiprocessing", "ProcessPoolExecutor"}


def name_of(measure: Measure) -> str:
    """As `lab.measure`, whether lab.py is imported or is the main script."""
    while isinstance(measure, partial):
        measure = measure.func
    named: Any = measure if hasattr(measure, "__name__") else type(measure)
    module = str(getattr(named, "__module__", ""))
    if module == "__main__":
        module = Path(getattr(sys.modules[module], "__file__", None) or module).stem
    return f"{module.rpartition('.')[2]}.{named.__name__}"


def check_signature(measure: Measure, has_arms: bool) -> None:
    keywords = {"arm": ""} if has_arms else {}
    try:
        inspect.signature(measure).bind("item", 1, None, **keywords)
    except TypeError as error:
        names = ", ".join(["item", "units", "rng", *keywords])
        raise InputError(f"measure must be a function of ({names}): {error}") from None
    except ValueError:  # It is compiled, and does not say what it takes.
        pass


def payload_of(measure: Measure) -> bytes:
    """The function by value, or by name where the workers have to import its file.

    They have to if it uses what cannot be sent, such as a service's client. They also have to if
    it uses a process pool, whose processes find their functions by name.
    """
    reference = _Reference.to(measure)
    try:
        with importable():
            payload = serialize("measure", measure).payload
    except InputError:
        if reference is None:
            raise
    else:
        if reference is None or not _names_a_process_pool(payload):
            return payload
    return serialize("measure", reference).payload


def loaded(payload: bytes) -> Measure:
    """On a worker, the function that `payload_of` was given."""
    with _new_generators_reseeded():
        value = Serialized(payload).load()
        measure: Measure = value.imported() if isinstance(value, _Reference) else value
    return measure


@dataclass(frozen=True)
class _Reference:
    folder: str
    module: str
    name: str

    @classmethod
    def to(cls, measure: Measure) -> "_Reference | None":
        name = getattr(measure, "__name__", "")
        module = sys.modules.get(getattr(measure, "__module__", ""))
        if module is None or module.__name__ == "__main__" or vars(module).get(name) is not measure:
            return None
        if not getattr(module, "__file__", None):
            return None
        file = Path(str(module.__file__)).absolute()
        root = file.parents[module.__name__.count(".") + (file.name == "__init__.py")]
        return cls(str(root), module.__name__, name)

    def imported(self) -> Any:
        if self.folder not in sys.path:
            sys.path.insert(0, self.folder)
        return getattr(importlib.import_module(self.module), self.name)


def _names_a_process_pool(payload: bytes) -> bool:
    stream = io.BytesIO(payload)
    while stream.tell() < len(payload):  # It holds several pickles.
        words = (word for _, word, _ in pickletools.genops(stream) if isinstance(word, str))
        if any(word.partition(".")[0] in _PROCESS_POOLS for word in words):
            return True
    return False


@contextmanager
def _new_generators_reseeded() -> Iterator[None]:
    """Give fresh entropy to each generator that is made or seeded in here.

    A generator at module level starts alike on every worker, and again on resuming, so its
    readings would repeat. Only the garbage collector knows all that the user's code may hold.
    """
    before, states = _generators(), _global_states()
    yield
    for identity, generator in _generators().items():
        if identity not in before and isinstance(generator, random.Random):
            generator.seed()
        elif identity not in before:
            generator.state = type(generator)().state
    if _global_states() != states:
        random.seed()
        np.random.seed()  # noqa: NPY002


def _generators() -> dict[int, Any]:
    kinds = (np.random.BitGenerator, random.Random)
    return {id(each): each for each in gc.get_objects() if issubclass(type(each), kinds)}


def _global_states() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state(legacy=False)))  # noqa: NPY002
