import pytest

from docs.task_graph import scheduler_graph
from pipeline.runtime import jobs
from tests.support import LONG, assert_same_bits


@pytest.fixture(scope="module")
def graph():
    """Each task's name and dependencies, as a scheduler with no workers holds them."""
    return scheduler_graph("policies=[olfc,optimal]", "B=[1,10]", "T=[3]", "seeds=4", "batch=2")


def test_the_scheduler_holds_the_beta_recursion(graph):
    def needs(kind, stages):
        found = [
            sorted((d.kind, d.stages) for d in dependencies)
            for node, dependencies in graph.items()
            if (node.kind, node.stages, node.B) == (kind, stages, 1)
        ]
        return {tuple(each) for each in found}

    assert needs("candidate", 2) == {()}
    assert needs("candidate", 3) == {(("choice", 2),)}
    assert needs("refinement", 3) == {(*[("candidate", 3)] * 11, ("choice", 2))}
    assert needs("choice", 3) == {(*[("candidate", 3)] * 11, *[("refinement", 3)] * 4)}
    assert needs("trials", 3) == {(("choice", 2), ("choice", 3)), (("program", 3),)}


def test_sites_share_nothing_and_each_solves_its_program_once(graph):
    assert all(d.B == node.B for node, dependencies in graph.items() for d in dependencies)
    assert sorted(node.B for node in graph if node.kind == "program") == [1, 10]


def test_the_scheduler_holds_a_bounded_number_of_tasks(
    sweep, client, monkeypatch, undisturbed_long
):
    held, collect = [], jobs.JobRunner._collect

    def count_and_collect(self):
        held.append(len(client.cluster.scheduler.tasks))
        collect(self)

    monkeypatch.setattr(jobs.JobRunner, "_collect", count_and_collect)
    assert_same_bits(sweep(*LONG, "batch=2"), undisturbed_long)  # Over a thousand tasks.
    assert 30 < max(held) < 350
