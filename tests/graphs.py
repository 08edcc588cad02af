"""The package's own generators and checkers, for the public `Graph` that most tests hold."""

from mpiflow import Graph
from mpiflow.graph import generators
from mpiflow.inspection import verify as cut_checker
from mpiflow.inspection import verify_levels as levels_checker
from mpiflow.library.graph import public_graph, record_of


def generated(team, family, *arguments, **options):
    return public_graph(generators.generate(team, family, *arguments, **options))


def _record(graph):
    return record_of(graph) if isinstance(graph, Graph) else graph


def verify(graph, path):
    return cut_checker.verify(_record(graph), path)


def verify_levels(graph, path):
    return levels_checker.verify_levels(_record(graph), path)
