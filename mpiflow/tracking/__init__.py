"""Following capacities as they change."""

from mpiflow.tracking.tracker import Tracker

__all__ = ["Tracker"]
