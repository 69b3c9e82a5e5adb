"""Starting a study sooner: compiling on an idle core, and importing once for all its workers."""

from dataclasses import replace
from functools import partial

from pipeline.numerics.aside import compile_aside
from pipeline.runtime.spec import LOCAL, ClusterSpec
from pipeline.study.spec import Study


def give_head_start(study: Study) -> None:
    """Users' own code is left out, since it may have effects beyond its trials."""
    built_in = [policy for policy in study.policies if not policy.is_own]
    if not built_in or study.rerun or study.cluster.target != LOCAL:
        return
    policies = tuple(replace(policy, stages=(min(policy.stages),)) for policy in built_in)
    least = replace(study, p0=study.p0[:1], B=study.B[:1], metrics=())
    least = replace(least, cluster=ClusterSpec(), config={})
    topic = repr((type(study.model), study.replay is None, [policy.label for policy in policies]))
    middle = (len(policies) + 1) // 2
    halves = [replace(least, policies=p) for p in (policies[:middle], policies[middle:]) if p]
    compile_aside(topic, *(partial(_one_trial_each, half) for half in halves))


def has_own_code(study: Study) -> bool:
    return bool(study.metrics) or any(policy.is_own for policy in study.policies)


def with_forked_workers(study: Study) -> Study:
    """Not with users' own code, whose exit handlers and open files a forked worker would drop."""
    if has_own_code(study):
        return study
    return replace(study, cluster=replace(study.cluster, ancestor="pipeline.study.ancestor"))


def _one_trial_each(study: Study) -> None:
    from pipeline.study.setup import set_up

    setup = set_up(study)
    for arm in setup.arms:
        setup.trial_here(setup.places[0], arm, 0)
