"""Starting a study sooner: importing once for all its workers."""

from dataclasses import replace

from pipeline.study.spec import Study


def has_own_code(study: Study) -> bool:
    return bool(study.metrics) or any(policy.is_own for policy in study.policies)


def with_forked_workers(study: Study) -> Study:
    """Not with users' own code, whose exit handlers and open files a forked worker would drop."""
    if has_own_code(study):
        return study
    return replace(study, cluster=replace(study.cluster, ancestor="pipeline.study.ancestor"))
