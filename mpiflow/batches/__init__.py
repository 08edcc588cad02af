"""Answering many independent questions about one graph, as docs/batches.md describes.

A *question* is a pair of terminals, a scenario of changed capacities, or the outage of one row. The ranks
form *groups*, each of which has a copy of the graph and answers its share of the questions.

- `questions`: reads and checks the questions.
- `groups`: chooses the size of the groups, and gives each its copy of the graph.
- `answering`: answers one question after another in a group, without building the network again.
- `work`: deals the questions to the groups, and collects and saves their answers.
- `answers`: makes the table of answers.
"""
