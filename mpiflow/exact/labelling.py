"""Exact distance labels across all ranks, computed afresh or repaired around a change.

A fresh labelling is a breadth-first search backwards from the targets, in rounds. In each round a rank
searches its own region up to some label, its *horizon*, and then sends its neighbours the labels at its
portals. Labels only fall during the search, so a rank that has run ahead just corrects them when lower ones
arrive. The search ends when no rank has a vertex left to scan and no label was sent.

A repair is possible while every change since the labels were last exact is among the *touched* vertices. It
removes the labels that those changes left too low, and then runs the same search from the touched vertices.

Load is *live* if it can reach a target. A vertex is *undecided* if it has a label above 0, so that it is
neither a target nor cut off from all targets. A halo is *thick* if ghosts are so many that most paths cross
between ranks.
"""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, dense_zeros, grown, sparse_zeros
from mpiflow.exact import labels, pacing, portal_updates, search
from mpiflow.exact.labels import NUM_OUTGOING, NUM_SUSPECTS, NUM_TOUCHED, TOP_BUCKET, UNREACHED, Region
from mpiflow.exact.pacing import WORK_OF_AN_EXCHANGE
from mpiflow.graph.strides import flow_travels_far
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ResidualGraph
from mpiflow.parallel.team import Team

# The search aims at one to two times this much work in a round, on the busiest rank. More saves exchanges,
# but ranks run further ahead of their neighbours and label more vertices twice.
_WORK_OF_A_SEARCH_ROUND = 8 * WORK_OF_AN_EXCHANGE

# Crossing a portal counts as this many links. The longer a portal is, the more of its own region load tries
# before it crosses. But the load's label must rise that far before it can cross.
_FAR_PORTAL_LENGTH = 8  # where targets are few, so that load travels far
_NEAR_PORTAL_LENGTH = 4  # where targets are near, so that rising to cross is most of the work
_THICK_PORTAL_LENGTH = 2  # on a thick halo, where nearly every path crosses

# A search that need not wait for other ranks covers at least this many labels in one call. More saves calls
# and exchanges, but the array of label counts must reach that far.
_FREE_SEARCH_DEPTH = 1024
# A rank that works alone labels a region with less work than this in a single call. That saves the overhead
# of rounds, but gives up the quicker scan of crowded labels.
_SMALL_REGION_WORK = 1 << 14
# The array of label counts reaches at least this far past the highest label, since a root that comes to its
# end must wait for the next labelling. Spare entries cost only the time to clear them.
_SPARE_LABELS = 64

_NOTHING_SENT = UNREACHED + 1  # stands for the lowest label sent, in a round without messages
NO_UPDATES = np.empty((0, 3), np.int64)  # no rows of a portal, a label and a load
NO_LABELS = np.empty((0, 2), np.int32)  # no rows of a portal and a label
_NO_VERTICES = np.empty(0, np.uint32)
_NO_BITS = np.empty(0, np.uint8)


class Round(NamedTuple):
    """What a rank learns in one exchange with its neighbours."""

    messages: Array  # rows of a portal, its new label, and in a discharge the load that arrives
    lowest_sent: int  # the lowest label that any rank sent
    largest: list[int]  # for each count that the ranks passed in, its largest value on any rank

    @property
    def any_sent(self) -> bool:
        """Whether any rank sent anything."""
        return self.lowest_sent != _NOTHING_SENT


class Labelling:
    """The distance from each vertex to the nearest target, which is a vertex where `sign * excess` is
    negative.

    Call `update` to make the labels exact. Between updates, report outside changes to the flow or the
    excesses with `touch` or `invalidate`. Construction and the methods that compute labels are collective
    among the `team`, which is the graph's by default. With a team of one rank, no path leads through a
    portal.
    """

    def __init__(self, graph: ResidualGraph, excess: Array, sign: int, team: Team | None = None) -> None:
        self.halo = graph.halo
        self._find_open_entries = graph.open_entries
        self.team = team or graph.team
        self.traffic = graph.team.traffic
        num_local, num_portals = self.halo.num_local, len(self.halo.portal_vertex)
        self.region = Region(
            links=graph.adjacency,
            excess=excess,
            sign=sign,
            flip=int(sign < 0),
            label=graph.empty_words(),
            label_count=np.zeros(_SPARE_LABELS, np.int32),
            mark=dense_zeros(num_local + num_portals, np.uint8),
            touched=sparse_zeros(num_local, np.uint32),
            outgoing=sparse_zeros(num_portals, np.uint32),
            outgoing_load=sparse_zeros(num_portals if self.team.size > 1 else 0, np.int64),
            portal_vertex=self.halo.portal_vertex,
            counters=np.array([0, 0, -1, 0, 0]),  # All lists and buckets are empty.
        )
        self.barred = np.empty(0, np.bool_)  # if not empty, whether each vertex is barred from being a target

        # A pass over the links takes as long as the largest region needs for it.
        own_work = 2 * graph.num_links + num_portals + num_local
        self.work_per_pass, most_vertices = self.team.reduce([own_work, num_local], "MAX").tolist()
        self._repair_limit = 64 + most_vertices // 32  # the most touched vertices for which a repair is tried
        self._crowd_size = num_local // search.CROWDED_DIVISOR  # a label with more vertices is crowded
        self._is_small = self.team.size == 1 and self.work_per_pass < _SMALL_REGION_WORK
        self._degree = 2 * graph.num_links / max(num_local, 1)  # the mean over the local vertices

        self._queue = sparse_zeros(num_local + 1, np.uint32)  # scratch space for searches and repairs
        self._may_have_marks = False  # whether `region.mark` must be cleared before a fresh labelling
        self._repairable = False  # whether all changes and all live load are among the touched vertices
        self._raised = _NO_VERTICES  # the vertices whose labels the last discharge may have raised
        # The vertices that the last fresh labelling found to be neither targets nor cut off from them. Only
        # they could have live load then. In a scan they are few.
        self._undecided = _NO_VERTICES
        self._portal_length = _FAR_PORTAL_LENGTH  # A fresh labelling chooses it, and repairs must keep to it.

        # These describe the last `update`, and are the same on all ranks.
        self.repaired = False  # whether it repaired the labels instead of computing them afresh
        self.live_load = 0  # the load that could reach a target, summed over the ranks
        self.rounds = 0.0  # how many exchanges it took, as a mean over the ranks
        self.rounds_so_far = 0.0  # the same mean, of all exchanges up to its end
        self.labelled_entries = 0  # about how many entries the vertices with a label had, on all ranks
        self.undecided_fraction = 1.0  # of all vertices, as the last fresh labelling left them

        # The work of the last search: that of the busiest rank in each round, and that of the exchanges.
        self.search_cost = 0

    @property
    def label(self) -> Array:
        """The labels of the local vertices, as a view without those of the portals."""
        return self.region.label[: self.halo.num_local]

    @property
    def touched(self) -> Array:
        """The vertices whose label, load or links may have changed, as a view of the region's list."""
        return self.region.touched[: self.region.counters[NUM_TOUCHED]]

    def touch(self, vertices: Array) -> None:
        """Record that the load or the links of some local vertices were changed from outside.

        The next `update` repairs the labels around them, or labels afresh if they are too many.
        """
        if not self._repairable or len(vertices) > self._repair_limit:
            self._repairable = False
        else:
            self._may_have_marks = True
            labels.touch_all(self.region, vertices.astype(np.uint32, copy=False))

    def borrow_arrays(self, lender: "Labelling") -> None:
        """Use the arrays of the `lender` in place of this labelling's own, to avoid faulting in new pages.

        The lender loses its labels. It must not be updated until this labelling is no longer needed.
        """
        lent = lender.region
        self.region = self.region._replace(
            label=lent.label,
            mark=lent.mark,
            touched=lent.touched,
            outgoing=lent.outgoing,
            outgoing_load=lent.outgoing_load,
        )
        self._queue = lender._queue
        self._may_have_marks = lender._may_have_marks
        lender._may_have_marks = True
        self.invalidate()
        lender.invalidate()

    def invalidate(self) -> None:
        """Record that anything may have changed, so that the next `update` labels afresh instead of
        repairing.
        """
        self._repairable = False

    def update(self) -> Steps:
        """Make the labels exact, by a repair if possible and else afresh, and count the live load.
        Collective.
        """
        self.traffic.enter_activity("labelling")
        exchanges_before = self.traffic.exchanges
        self.search_cost = 0
        self.repaired = self._repair()
        if not self.repaired:
            yield from self._label_afresh()
        self._sum_statistics(exchanges_before)
        # A fresh labelling touches no vertex, so a repair would miss any live load that it found.
        self._repairable = self.repaired or not self.live_load
        self._raised = _NO_VERTICES

    def _sum_statistics(self, exchanges_before: int) -> None:
        """Sum the live load and the other figures that describe an `update` over all ranks, and store them.
        Collective.

        `exchanges_before` is this rank's count of exchanges when the update began.
        """
        own_counts = (
            labels.live_load(self.region, self.touched if self.repaired else self._undecided),
            int(self._degree * self.region.label_count.sum()),
            exchanges_before,
            self.traffic.exchanges,
            len(self._undecided),
            len(self.label),
        )
        totals = self.team.reduce(own_counts).tolist()
        self.live_load, self.labelled_entries, before, after, undecided, vertices = totals
        self.rounds = (after - before) / self.team.size
        self.rounds_so_far = after / self.team.size
        self.undecided_fraction = undecided / max(vertices, 1)

    def label_reachable(self) -> Steps:
        """Label afresh, only to learn which vertices can reach a target. Collective.

        Unlike `update`, this does not count the live load, and the labels cannot be repaired afterwards.
        """
        self.invalidate()
        return self._label_afresh()

    def take_touched(self) -> Array:
        """Return a copy of the list of touched vertices, and empty the list.

        The labels count as repairable from here on, so the caller must touch every vertex with live load
        again.
        """
        touched = self.touched.copy()
        self.region.mark[touched] = 0
        self.region.counters[NUM_TOUCHED] = 0
        self._repairable = True
        return touched

    def _grow_label_counts(self, label: int) -> None:
        """Enlarge the array that counts each label, if it does not reach well past `label`."""
        if label + _SPARE_LABELS > len(self.region.label_count):
            longer = grown(self.region.label_count, 2 * label + _SPARE_LABELS)
            self.region = self.region._replace(label_count=longer)

    def _exchange(self, *counts: int, with_load: bool = False) -> Round:
        """Send the neighbouring ranks the labels that changed at the portals, and return what they sent.
        Collective.

        With `with_load`, the load that waits at the portals goes along. The same round finds the largest
        value of each of the `counts` on any rank. The returned rows are overwritten by the next exchange.
        """
        rows = NO_UPDATES if with_load else NO_LABELS
        width = 2 if with_load else 1  # words in each portal's update
        lowest = _NOTHING_SENT
        if self.team.size == 1:
            return Round(rows, lowest, self.team.reduce(counts, "MAX").tolist())
        mail = self.halo.mail
        if self.region.counters[NUM_OUTGOING]:
            lowest = portal_updates.pack(
                self.region, mail.channel_offsets, mail.outbox, mail.lengths, width, self._portal_length
            )
        # The reduction finds maxima, so the lowest label goes in negated.
        largest, has_received = mail.deliver(self.team, (*counts, -lowest))
        if has_received:
            rows = mail.rows if with_load else mail.short_rows
            count, highest = portal_updates.unpack(mail.channel_offsets, mail.inbox, width, rows)
            self._grow_label_counts(highest)
            rows = rows[:count]
        return Round(rows, -largest[-1], largest[:-1])

    def _label_afresh(self) -> Steps:
        """Compute all labels from scratch, by a search backwards from the targets. Collective.

        This also empties the list of touched vertices, and chooses how many links a portal counts as.
        """
        region = self.region
        region.label[self.halo.num_local :] = UNREACHED
        if self._may_have_marks:
            region.mark[:] = 0
        self._may_have_marks = True
        # Empty all lists. The top bucket stays, since `replant` needs it to clear the buckets.
        region.counters[:] = 0, 0, region.counters[TOP_BUCKET], 0, 0
        targets = search.label_targets(region, self.barred)
        is_crowded = targets > self._crowd_size and not self._is_small
        seeds = self._scan_crowded_label(0) if is_crowded else self._vertices_with_labels(0, 0)
        is_deep = False  # whether the targets are so few that the search has far to go
        if not self._is_small:
            all_targets, all_vertices = self.team.reduce([targets, len(self.label)])
            is_deep = flow_travels_far(all_targets, all_vertices)
        if self.halo.is_thick:
            self._portal_length = _THICK_PORTAL_LENGTH
        elif is_deep:
            self._portal_length = _FAR_PORTAL_LENGTH
        else:
            self._portal_length = _NEAR_PORTAL_LENGTH
        # A deep search is a long wave, for which most ranks wait. So all ranks first find their open entries
        # at the same time, which makes the wave pass through each more quickly.
        open_entries = self._find_open_entries(1 - region.flip) if is_deep else _NO_BITS
        yield from self._search_across_ranks(seeds.copy(), repairing=False, open_entries=open_entries)
        self._count_labels(targets)

    def _vertices_with_labels(self, lowest: int, highest: int) -> Array:
        """Return the local vertices whose labels lie from `lowest` to `highest`, inclusive.

        The result is a view of the queue, which the next search overwrites.
        """
        return self._queue[: search.list_labelled(self.label, lowest, highest, self._queue)]

    def _count_labels(self, targets: int | None = None) -> None:
        """Count anew how many vertices and portals have each label, and list the undecided vertices.

        Passing the number of `targets`, if it is known, saves a pass over the labels.
        """
        if targets is None:
            targets = len(self.label) - int(np.count_nonzero(self.label))
        self._undecided = self._vertices_with_labels(1, UNREACHED - 1)
        labels.count_labels(self.region, targets, self._undecided)

    def _scan_crowded_label(self, distance: int) -> Array:
        """Scan all vertices with the label `distance` by passes over memory, and return those with the next
        label.

        The result is a view of the queue, which the next search overwrites.
        """
        # The queue holds nothing that is still needed, so the flags can use its memory.
        flags = self._queue.view(np.uint8)[: 2 * self.halo.num_local].reshape(2, -1)
        search.scan_crowded_label(self.region, distance, flags)
        self.traffic.work += self.work_per_pass // 2
        return self._vertices_with_labels(distance + 1, distance + 1)

    def _repair(self) -> bool:
        """Try to make the labels exact again by working only around the touched vertices. Collective.

        Return whether that succeeded. If not, the caller must label afresh: some changes are unknown, or so
        much has changed that a fresh labelling is cheaper. A repair never pauses.
        """
        counters = self.region.counters
        if self.team.any(not self._repairable or counters[NUM_TOUCHED] > self._repair_limit):
            return False
        if not self._retract_labels():
            return False
        highest_label = int(self.region.label_count.nonzero()[0].max(initial=0))
        self._grow_label_counts(highest_label + int(counters[NUM_TOUCHED]))
        count = labels.seed_touched(self.region, self.barred, self._queue)
        seeds = self._queue[:count].copy()
        # A repair does not wait for the other ranks' labels, so it can start before any exchange.
        if count:
            seeds, lowest, _ = self._sorted_by_label(seeds)
            seeds, work = self._search_locally(seeds, _free_horizon(lowest), repairing=True)
            self.search_cost += work // 2
        for _ in self._search_across_ranks(seeds, repairing=True):
            pass
        return True

    def _retract_labels(self) -> bool:
        """Remove, on all ranks, the labels that the changes at the touched vertices have left too low.
        Collective.

        Return True once none is left, or False if that takes more work than about half a pass over the links.
        """
        counters = self.region.counters
        labels.suspect_touched(self.region, self._queue, self._raised)
        messages = NO_LABELS
        budget = 1024 + self.work_per_pass // 2  # The constant lets small regions be repaired too.
        while budget > 0:
            work = 0
            if len(messages) or counters[NUM_SUSPECTS]:
                work = labels.retract(self.region, self.barred, self._queue, messages, budget)
                self.traffic.work += work
            received = self._exchange(counters[NUM_SUSPECTS], work)
            most_suspects, most_work = received.largest
            if not received.any_sent and most_suspects == 0:
                return True
            messages = received.messages
            budget -= most_work
        return False

    def _sorted_by_label(self, seeds: Array) -> tuple[Array, int, int]:
        """Return the `seeds` in the order of their labels, the lowest of those labels, and the highest."""
        label = self.region.label
        lowest, highest = search.label_range(label, seeds) if len(seeds) else (UNREACHED, 0)
        if highest > lowest:
            # For keys of up to 16 bits, numpy's stable sort is a radix sort.
            keys = (label.take(seeds) - np.uint32(lowest)).astype(np.min_scalar_type(highest - lowest))
            seeds = seeds[keys.argsort(kind="stable")]
        return seeds, lowest, highest

    def _search_locally(
        self, seeds: Array, horizon: int, repairing: bool, open_entries: Array = _NO_BITS
    ) -> tuple[Array, int]:
        """Lower labels on this rank, up to `horizon`, by a breadth-first search from `seeds` that are sorted
        by label.

        The search may stop earlier, at a crowded label or when a pause is due. Return the vertices that are
        still to be scanned, and the work done.
        """
        self._grow_label_counts(horizon)
        used, start, end, work = search.breadth_first(
            self.region,
            open_entries,
            seeds,
            self._queue,
            horizon,
            pacing.WORK_BETWEEN_PAUSES,
            repairing,
            self._crowd_size,
        )
        self.traffic.work += work
        return np.concatenate([seeds[used:], self._queue[start:end]]), work

    def _search_across_ranks(self, seeds: Array, repairing: bool, open_entries: Array = _NO_BITS) -> Steps:
        """Lower labels by a breadth-first search from the `seeds`, until no label can fall on any rank.
        Collective.

        Each round exchanges the labels at the portals, and then searches this rank's region up to a horizon.
        `repairing` and `open_entries` are passed on to `search.breadth_first`.
        """
        if not repairing and self._is_small:
            # One call labels the whole region: it has no horizon, ample budget, and no label counts as
            # crowded.
            self._grow_label_counts(self.halo.num_local)
            search.breadth_first(
                self.region, _NO_BITS, seeds, self._queue, UNREACHED, 2 * _SMALL_REGION_WORK, False, UNREACHED
            )
            return
        label, crowd_size = self.region.label, self._crowd_size
        lookahead = self._portal_length  # how far a rank may search past the lowest seed of all ranks
        work_since_pause = round_work = 0
        while True:
            own_lowest = search.label_range(label, seeds)[0] if len(seeds) else UNREACHED
            received = self._exchange(-own_lowest, work_since_pause, round_work)
            negated_lowest, most_work_since_pause, most_round_work = received.largest
            if len(received.messages):
                closer = np.empty(len(received.messages), np.uint32)
                count = search.apply_lower_labels(self.region, received.messages, closer, repairing)
                seeds = np.concatenate([seeds, closer[:count]])
            seeds, _, highest = self._sorted_by_label(seeds)
            # No seed on any rank is lower than this.
            lowest = min(-negated_lowest, received.lowest_sent + 1)
            # An entry costs half as much in a search as in a discharge.
            self.search_cost += WORK_OF_AN_EXCHANGE + most_round_work // 2
            if lowest == UNREACHED:
                return
            if most_work_since_pause >= pacing.WORK_BETWEEN_PAUSES:
                work_since_pause = 0
                yield

            lookahead = self._next_lookahead(lookahead, lowest, most_round_work)
            # A repair is small, so labelling a part of it twice costs less than waiting for other ranks.
            must_wait = self.team.size > 1 and not repairing
            horizon = lowest + lookahead if must_wait else _free_horizon(lowest)
            self._grow_label_counts(horizon)
            if not len(seeds):
                round_work = 0
            elif not repairing and len(seeds) > crowd_size and label[seeds[crowd_size]] == lowest:
                next_seeds = self._scan_crowded_label(lowest)
                round_work = self.work_per_pass // 2
                later = seeds[label.take(seeds) > lowest + 1] if highest > lowest + 1 else _NO_VERTICES
                seeds = np.concatenate([later, next_seeds])
            else:
                seeds, round_work = self._search_locally(seeds, horizon, repairing, open_entries)
            work_since_pause += round_work + WORK_OF_AN_EXCHANGE

    def _next_lookahead(self, lookahead: int, lowest: int, round_work: int) -> int:
        """Return how many labels past `lowest`, the lowest seed of all ranks, the next round may search.

        Ranks that run far ahead of their neighbours' updates label vertices twice, and ranks that wait at
        every label need as many exchanges as the graph is deep. So the last `lookahead` is doubled if the
        busiest rank did little `round_work` with it, and halved if that rank did much.
        """
        if round_work < _WORK_OF_A_SEARCH_ROUND:
            longest = self._portal_length + (lowest // 8 if self.halo.is_thick else lowest)
            return min(2 * lookahead, longest)
        if round_work > 2 * _WORK_OF_A_SEARCH_ROUND:
            return max(lookahead // 2, self._portal_length)
        return lookahead


def _free_horizon(lowest: int) -> int:
    """Return the label up to which a search from the label `lowest` goes if it need not wait for others."""
    return 2 * lowest + _FREE_SEARCH_DEPTH
