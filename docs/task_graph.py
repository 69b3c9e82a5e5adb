"""Draws figures/task-graph.png from what a real scheduler holds: `python -m docs.task_graph`."""

import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from distributed import Client, LocalCluster
from matplotlib.figure import Figure

from pipeline.config.compose import compose_config
from pipeline.config.validate import study_of
from pipeline.runtime.jobs import JobRunner
from pipeline.runtime.membership import Membership
from pipeline.store.location import Location
from pipeline.store.writer import open_writer
from pipeline.study import recording
from pipeline.study.check.verdict import Mends
from pipeline.study.rounds import Rounds, Tally
from pipeline.study.setup import set_up

COLOURS = {
    "candidate": "#74add1",
    "refinement": "#2c7bb6",
    "choice": "#08306b",
    "program": "#de2d26",
    "trials": "#e69f00",
}


class Node(NamedTuple):
    kind: str
    B: float
    stages: int
    rest: tuple[object, ...]


def scheduler_graph(*overrides: str) -> dict[Node, list[Node]]:
    """Submit a study to a scheduler without workers, and read back its tasks' dependencies."""
    with (
        tempfile.TemporaryDirectory() as folder,
        open_writer(Location(folder)) as writer,
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        study = study_of(compose_config(overrides, []), overrides, [], {})
        setup = set_up(study)
        recording.begin(study, setup, writer, Mends())
        sites = [Rounds(setup, place, writer, Tally()) for place in setup.places]
        runner = JobRunner(Membership(client, patience=60), sites, writer.flush)
        runner.submit()
        while len(cluster.scheduler.tasks) < len(client.futures):
            time.sleep(0.05)

        def node(key: tuple) -> Node:
            return Node(key[0].partition("-")[0], key[2], key[3], key[4:])

        tasks = list(cluster.scheduler.tasks.values())
        return {node(task.key): [node(d.key) for d in task.dependencies] for task in tasks}


def draw(graph: dict[Node, list[Node]]) -> Figure:
    def depth(node: Node) -> int:
        return 1 + max(map(depth, graph[node]), default=0)

    columns = defaultdict(list)
    for node in sorted((n for n in graph if n.kind in COLOURS), key=lambda n: (n.kind, n.rest[-1])):
        columns[depth(node), node.kind == "trials"].append(node)
    places = {
        node: (x - 0.5 * below, 0.5 * i - 9 if below else i - (len(nodes) - 1) / 2)
        for (x, below), nodes in columns.items()
        for i, node in enumerate(nodes)
    }
    figure = Figure((9, 3.8), layout="constrained")
    axes = figure.subplots()
    for node, (x, y) in places.items():
        for dependency in graph[node]:
            axes.plot(
                *zip(places[dependency], (x, y), strict=True), color="0.8", linewidth=0.5, zorder=0
            )
        if node.kind == "choice":
            box = {"color": "white", "pad": 1}
            axes.text(x, y + 0.9, f"β(0;{node.stages})", ha="center", bbox=box)
    for (x, below), nodes in columns.items():
        if below:
            axes.text(x - 0.35, -8.5, f"T = {nodes[0].stages}")
    for kind, colour in COLOURS.items():
        if points := [place for node, place in places.items() if node.kind == kind]:
            axes.scatter(*zip(*points, strict=True), 30, colour, label=kind)
    axes.set_axis_off()
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


if __name__ == "__main__":
    held = scheduler_graph("policies=[olfc]", "B=10", "T=[2,3,4]", "seeds=200", "batch=50")
    draw(held).savefig(Path(__file__).parent / "figures" / "task-graph.png", dpi=130)
