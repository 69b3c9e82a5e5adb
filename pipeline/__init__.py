"""Share one measurement budget among many yes/no questions, in a few stages.

Names are imported on first use, so the mathematics loads without Dask, zarr or Hydra.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pipeline.common.version import VERSION

if TYPE_CHECKING:
    from pipeline.experiment.measuring.conductor import conduct as conduct
    from pipeline.experiment.measuring.refusals import Wait as Wait
    from pipeline.experiment.pilot import fit as fit
    from pipeline.experiment.plans import Plan as Plan
    from pipeline.experiment.steps import decide as decide
    from pipeline.experiment.steps import next_stage as next_stage
    from pipeline.experiment.steps import size as size
    from pipeline.models.grid.groups.likelihood import Likelihood as Likelihood
    from pipeline.models.state import State as State
    from pipeline.models.two_group.allocation import allocate as allocate
    from pipeline.models.two_group.belief import Belief as Belief
    from pipeline.models.two_group.belief import update as update
    from pipeline.models.two_group.risk import bayes_risk as bayes_risk
    from pipeline.policies.index_rule import IndexRule as IndexRule
    from pipeline.policies.interface import Policy as Policy
    from pipeline.policies.interface import Site as Site
    from pipeline.reporting.comparison import compare as compare
    from pipeline.reporting.figures import plot as plot
    from pipeline.reporting.summary import contenders as contenders
    from pipeline.reporting.summary import summarize as summarize
    from pipeline.store.reader import load as load
    from pipeline.sweep import run as run

_HOMES = {
    "Belief": "models.two_group.belief",
    "update": "models.two_group.belief",
    "bayes_risk": "models.two_group.risk",
    "allocate": "models.two_group.allocation",
    "Policy": "policies.interface",
    "IndexRule": "policies.index_rule",
    "State": "models.state",
    "Likelihood": "models.grid.groups.likelihood",
    "Site": "policies.interface",
    "run": "sweep",
    "load": "store.reader",
    "summarize": "reporting.summary",
    "contenders": "reporting.summary",
    "compare": "reporting.comparison",
    "plot": "reporting.figures",
    "Plan": "experiment.plans",
    "fit": "experiment.pilot",
    "size": "experiment.steps",
    "next_stage": "experiment.steps",
    "decide": "experiment.steps",
    "conduct": "experiment.measuring.conductor",
    "Wait": "experiment.measuring.refusals",
}
__all__ = list(_HOMES)
__version__ = VERSION


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pipeline' has no attribute {name!r}")
    return getattr(import_module(f"pipeline.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
