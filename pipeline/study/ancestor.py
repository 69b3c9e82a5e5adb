"""Imported by the process that local workers are forked from, so that none loads this itself."""

import gc
from importlib import import_module

gc.disable()
try:
    for _name in ("distributed", "numba", "pipeline.runtime.worker", "pipeline.study.pace"):
        import_module(_name)
finally:
    gc.freeze()  # Else a worker's first search for garbage would copy all these pages.
    gc.enable()
