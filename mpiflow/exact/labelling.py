"""Exact distance labels across all ranks, computed afresh or repaired around a change."""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, dense_zeros, grown, sparse_zeros
from mpiflow.exact import labels, news, pacing, search
from mpiflow.exact.labels import NUM_OUTGOING, NUM_SUSPECTS, NUM_TOUCHED, TOP, UNREACHED, Region
from mpiflow.exact.pacing import WORK_OF_AN_EXCHANGE
from mpiflow.graph.strides import flow_travels_far
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ResidualGraph
from mpiflow.parallel.team import Team

_WORK_OF_A_SEARCH_ROUND = 8 * WORK_OF_AN_EXCHANGE
# Crossing a portal counts as so many links. The longer it is, the more of its own region load tries before it
# crosses. But load must climb that far to cross, and where targets are near, that is most of its work. On a
# thick halo nearly every path crosses.
_FAR_PORTAL_LENGTH, _NEAR_PORTAL_LENGTH, _THICK_PORTAL_LENGTH = 8, 4, 2

_UNHINDERED = 1024  # levels that a search covers at least, when it need not wait for other ranks
_SMALL_REGION = 1 << 14  # entries that one call searches, crowded levels or not
_NOTHING_SENT = UNREACHED + 1
NO_NEWS, NO_LABELS = np.empty((0, 3), np.int64), np.empty((0, 2), np.int32)
_NO_VERTICES, _NO_BITS = np.empty(0, np.uint32), np.empty(0, np.uint8)


class Round(NamedTuple):
    """What a rank learns in one exchange with its neighbours."""

    messages: Array  # rows of a portal, the label of its other end, and perhaps a load
    lowest_sent: int  # the lowest label that any rank sent
    largest: list[int]  # for each count that the ranks passed in, its largest value on any rank

    @property
    def had_news(self) -> bool:
        """Whether any rank sent anything."""
        return self.lowest_sent != _NOTHING_SENT


class Labelling:
    """Distances to the vertices where `sign * excess` is negative. Collective among the `team`, by default
    the graph's. For a team of one, portals are shut."""

    def __init__(self, graph: ResidualGraph, excess: Array, sign: int, team: Team | None = None) -> None:
        self.halo, self._find_open_entries = graph.halo, graph.open_entries
        self.team = team or graph.team
        self.traffic = graph.team.traffic
        num_local, num_portals = self.halo.num_local, len(self.halo.portal_vertex)
        self.region = Region(
            links=graph.adjacency,
            excess=excess,
            sign=sign,
            flip=int(sign < 0),
            label=graph.empty_words(),
            census=np.zeros(64, np.int32),
            mark=dense_zeros(num_local + num_portals, np.uint8),
            touched=sparse_zeros(num_local, np.uint32),
            outgoing=sparse_zeros(num_portals, np.uint32),
            outgoing_load=sparse_zeros(num_portals if self.team.size > 1 else 0, np.int64),
            portal_vertex=self.halo.portal_vertex,
            tally=np.array([0, 0, -1, 0, 0]),
        )
        self.barred = np.empty(0, np.bool_)  # if not empty, the vertices that do not count as targets
        own_size = 2 * graph.num_links + num_portals + num_local
        # Labelling afresh takes as long as the largest region, whose work is `size`.
        self.size, most_vertices = self.team.reduce([own_size, num_local], "MAX").tolist()
        self._repair_limit = 64 + most_vertices // 32  # touched vertices
        self._crowd = num_local // search.CROWDED
        self._is_small = self.team.size == 1 and self.size < _SMALL_REGION
        self.live_load = 0  # on all ranks, the load that could reach a target at the last `update`
        self._queue = sparse_zeros(num_local + 1, np.uint32)
        self._is_marked = False  # whether any mark may be set
        self.repaired = False  # whether the last `update` relabelled touched vertices only
        self._repairable = False  # all changes and all live load are among the touched vertices
        self._raised = _NO_VERTICES
        # After a fresh labelling: the vertices that are neither targets nor cut off from them, and so the
        # only ones that may have live load. In a scan they are few.
        self._undecided = _NO_VERTICES
        self._portal_length = _FAR_PORTAL_LENGTH  # a fresh labelling chooses it, and repairs must keep to it
        self._degree = 2 * graph.num_links / max(num_local, 1)
        self.rounds = 0.0  # that the last `update` took
        self.rounds_so_far = 0.0  # all exchanges of a mean rank, up to the end of the last `update`
        self.labelled_entries = 0  # about how many entries the vertices with a label had then, on all ranks
        self.undecided_share = 1.0  # the share of all vertices that the last fresh labelling left undecided
        self.cost = 0  # of its search: the busiest rank's work in each round, and the exchanges

    @property
    def label(self) -> Array:
        return self.region.label[: self.halo.num_local]

    @property
    def touched(self) -> Array:
        return self.region.touched[: self.region.tally[NUM_TOUCHED]]

    def touch(self, vertices: Array) -> None:
        """Say that the load or the links of some local vertices were changed from outside."""
        if not self._repairable or len(vertices) > self._repair_limit:
            self._repairable = False
        else:
            self._is_marked = True
            labels.touch_all(self.region, vertices.astype(np.uint32, copy=False))

    def borrow_arrays(self, lender: "Labelling") -> None:
        """Use the arrays of the `lender` in place of this labelling's own, to avoid faulting in new pages.

        The lender loses its labels. It must not be updated until this labelling is no longer needed.
        """
        names = "label", "mark", "touched", "outgoing", "outgoing_load"
        self.region = self.region._replace(**{name: getattr(lender.region, name) for name in names})
        self._queue, self._is_marked, lender._is_marked = lender._queue, lender._is_marked, True
        self.forget()
        lender.forget()

    def forget(self) -> None:
        """Say that anything may have changed."""
        self._repairable = False

    def update(self) -> Steps:
        """Make the labels exact, and count the live load."""
        self.traffic.enter_activity("labelling")
        before = self.traffic.exchanges
        self.cost = 0
        self.repaired = self._repair()
        if not self.repaired:
            yield from self._label_afresh()
        live_load = labels.live_load(self.region, self.touched if self.repaired else self._undecided)
        entries = int(self._degree * self.region.census.sum())
        counts = live_load, entries, before, self.traffic.exchanges, len(self._undecided), len(self.label)
        self.live_load, self.labelled_entries, before, after, undecided, vertices = self.team.reduce(
            counts
        ).tolist()
        self.rounds, self.rounds_so_far = (after - before) / self.team.size, after / self.team.size
        self.undecided_share = undecided / max(vertices, 1)
        self._repairable, self._raised = self.repaired or not self.live_load, _NO_VERTICES

    def reach_afresh(self) -> Steps:
        """Only tell which vertices have a label, after which nothing can be repaired."""
        self.forget()
        return self._label_afresh()

    def take_touched(self) -> Array:
        """List the touched vertices and start anew. Any live load must be touched again."""
        touched = self.touched.copy()
        self.region.mark[touched] = 0
        self.region.tally[NUM_TOUCHED] = 0
        self._repairable = True
        return touched

    def _make_room(self, label: int) -> None:
        """Let the counts reach well past `label`."""
        if label + 64 > len(self.region.census):
            self.region = self.region._replace(census=grown(self.region.census, 2 * label + 64))

    def _swap(self, *counts: int, with_load: bool = False) -> Round:
        """Send the neighbours the labels that changed, and return what they sent.

        With `with_load`, the load that waits at the portals goes along. The same round finds the largest
        value of each of the `counts` on any rank.
        """
        rows, lowest, width = NO_NEWS if with_load else NO_LABELS, _NOTHING_SENT, 1 + with_load
        if self.team.size == 1:
            return Round(rows, lowest, self.team.reduce(counts, "MAX").tolist())
        mail = self.halo.mail
        if self.region.tally[NUM_OUTGOING]:
            lowest = news.pack(self.region, mail.lanes, mail.outbox, mail.lengths, width, self._portal_length)
        largest, has_heard = mail.deliver(self.team, (*counts, -lowest))
        if has_heard:
            rows = mail.rows if with_load else mail.short_rows
            count, highest = news.unpack(mail.lanes, mail.inbox, width, rows)
            self._make_room(highest)
            rows = rows[:count]
        return Round(rows, -largest[-1], largest[:-1])

    def _label_afresh(self) -> Steps:
        region = self.region
        region.label[self.halo.num_local :] = UNREACHED
        if self._is_marked:
            region.mark[:] = 0
        self._is_marked = True
        region.tally[:] = 0, 0, region.tally[TOP], 0, 0
        targets = search.label_targets(region, self.barred)
        is_crowded = targets > self._crowd and not self._is_small
        seeds = self._scan_crowded_level(0) if is_crowded else self._with_labels(0, 0)
        # From few targets the search is a long wave, for which most ranks wait. They prepare for it together.
        is_deep = not self._is_small and flow_travels_far(*self.team.reduce([targets, len(self.label)]))
        self._portal_length = _FAR_PORTAL_LENGTH if is_deep else _NEAR_PORTAL_LENGTH
        if self.halo.is_thick:
            self._portal_length = _THICK_PORTAL_LENGTH
        open_entries = self._find_open_entries(1 - region.flip) if is_deep else _NO_BITS
        yield from self._spread(seeds.copy(), repairing=False, open_entries=open_entries)
        self._count_labels(targets)

    def _with_labels(self, lowest: int, highest: int) -> Array:
        """Return the vertices whose labels lie in a range. The next search overwrites the list."""
        return self._queue[: search.list_labelled(self.label, lowest, highest, self._queue)]

    def _count_labels(self, targets: int | None = None) -> None:
        """Make the census anew. It saves a pass if the number of `targets` is known."""
        targets = len(self.label) - int(np.count_nonzero(self.label)) if targets is None else targets
        self._undecided = self._with_labels(1, UNREACHED - 1)
        labels.count_labels(self.region, targets, self._undecided)

    def _scan_crowded_level(self, level: int) -> Array:
        """Label the next level by passes over memory, and return its vertices."""
        # The queue holds nothing that is still needed, so the flags can use its memory.
        flags = self._queue.view(np.uint8)[: 2 * self.halo.num_local].reshape(2, -1)
        search.spread_level(self.region, level, flags)
        self.traffic.work += self.size // 2
        return self._with_labels(level + 1, level + 1)

    def _repair(self) -> bool:
        """Make labels exact again around the touched vertices. Gives up when a fresh start is cheaper."""
        tally = self.region.tally
        if self.team.any(not self._repairable or tally[NUM_TOUCHED] > self._repair_limit):
            return False
        labels.suspect_touched(self.region, self._queue, self._raised)
        messages, budget, unfinished = NO_LABELS, 1024 + self.size // 2, True
        while unfinished:
            if budget <= 0:
                return False
            work = 0
            if len(messages) or tally[NUM_SUSPECTS]:
                work = labels.retract(self.region, self.barred, self._queue, messages, budget)
                self.traffic.work += work
            heard = self._swap(tally[NUM_SUSPECTS], work)
            messages, (suspects, work) = heard.messages, heard.largest
            unfinished, budget = heard.had_news or suspects > 0, budget - work
        self._make_room(int(self.region.census.nonzero()[0].max(initial=0)) + int(tally[NUM_TOUCHED]))
        count = labels.seed_touched(self.region, self.barred, self._queue)
        seeds = self._queue[:count].copy()
        if count:  # a repair does not wait for the other ranks' labels, so it can start before any exchange
            seeds, lowest, _ = self._sorted_by_label(seeds)
            seeds, done = self._search(seeds, lowest + _UNHINDERED + lowest, repairing=True)
            self.cost += done // 2
        for _ in self._spread(seeds, repairing=True):
            pass
        return True

    def _sorted_by_label(self, seeds: Array) -> tuple[Array, int, int]:
        """Return the seeds in the order of their labels, and the lowest and the highest of those."""
        label = self.region.label
        lowest, highest = search.label_range(label, seeds) if len(seeds) else (UNREACHED, 0)
        if highest > lowest:
            keys = (label.take(seeds) - np.uint32(lowest)).astype(np.min_scalar_type(highest - lowest))
            seeds = seeds[keys.argsort(kind="stable")]  # radix sort
        return seeds, lowest, highest

    def _search(
        self, seeds: Array, horizon: int, repairing: bool, open_entries: Array = _NO_BITS
    ) -> tuple[Array, int]:
        """Search on this rank from sorted seeds. Return the vertices still to be scanned, and the work."""
        self._make_room(horizon)
        used, start, end, work = search.spread(
            self.region,
            open_entries,
            seeds,
            self._queue,
            horizon,
            pacing.WORK_BETWEEN_PAUSES,
            repairing,
            self._crowd,
        )
        self.traffic.work += work
        return np.concatenate([seeds[used:], self._queue[start:end]]), work

    def _spread(self, seeds: Array, repairing: bool, open_entries: Array = _NO_BITS) -> Steps:
        """Lower labels from the seeds until they are consistent on all ranks."""
        label, work, crowd = self.region.label, 0, self._crowd
        if not repairing and self._is_small:
            self._make_room(self.halo.num_local)
            search.spread(
                self.region, _NO_BITS, seeds, self._queue, UNREACHED, 2 * _SMALL_REGION, False, UNREACHED
            )
            return
        ahead, done = self._portal_length, 0
        while True:
            lowest = search.label_range(label, seeds)[0] if len(seeds) else UNREACHED
            heard = self._swap(-lowest, work, done)
            if len(heard.messages):
                closer = np.empty(len(heard.messages), np.uint32)
                count = search.hear_lower_labels(self.region, heard.messages, closer, repairing)
                seeds = np.concatenate([seeds, closer[:count]])
            seeds, _, highest = self._sorted_by_label(seeds)
            # No seed on any rank is lower than this.
            lowest = min(-heard.largest[0], heard.lowest_sent + 1)
            most_work, last = heard.largest[1:]
            self.cost += WORK_OF_AN_EXCHANGE + last // 2  # an entry is half as dear as in a discharge
            if lowest == UNREACHED:
                return
            if most_work >= pacing.WORK_BETWEEN_PAUSES:
                work = 0
                yield
            # Ranks that run far ahead of their neighbours' news label vertices twice, and ranks that
            # wait at every level need as many exchanges as the graph is deep.
            if last < _WORK_OF_A_SEARCH_ROUND:
                ahead = min(2 * ahead, self._portal_length + lowest // (8 if self.halo.is_thick else 1))
            elif last > 2 * _WORK_OF_A_SEARCH_ROUND:
                ahead = max(ahead // 2, self._portal_length)
            # A repair is small, so labelling a part of it twice costs less than waiting does.
            horizon = lowest + (ahead if self.team.size > 1 and not repairing else _UNHINDERED + lowest)
            self._make_room(horizon)
            if not len(seeds):
                done = 0
            elif not repairing and len(seeds) > crowd and label[seeds[crowd]] == lowest:
                next_level, done = self._scan_crowded_level(lowest), self.size // 2
                later = seeds[label.take(seeds) > lowest + 1] if highest > lowest + 1 else _NO_VERTICES
                seeds = np.concatenate([later, next_level])
            else:
                seeds, done = self._search(seeds, horizon, repairing, open_entries)
            work += done + WORK_OF_AN_EXCHANGE
