"""Foreseen failures. Collective calls raise them on every rank."""


class MpiflowError(Exception):
    """A failure whose message tells the user the cause."""


class InputError(MpiflowError, ValueError):
    """A graph, file or option that cannot be used."""


class UnboundedFlowError(InputError):
    """Arcs of infinite capacity lead from the source to the sink."""
