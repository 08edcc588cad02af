"""mpiflow against the serial solvers, taking turns in one run. Prints the quickest times as ratios."""

import math
from collections import defaultdict
from pathlib import Path

from benchmarks.common import (
    APPLICATIONS,
    CLASSICS,
    Arrays,
    geometric_means,
    graph_arguments,
    graph_files,
    on_ranks,
    print_header,
    print_row,
)
from benchmarks.solvers import CUT_PEERS, FLOW_PEERS, timed

_OWN_REPEATS = 2  # in one process
_PATIENCE = 8  # times our own on one rank; some peers take hours on some graphs


def quickest_seconds(path: Path, repeats: int, goal: str) -> dict[str, float]:
    """A peer is stopped once it is behind another, or far behind us."""
    arcs, seconds, values = Arrays(path), defaultdict(lambda: math.inf), set()
    peers = CUT_PEERS if goal == "cut" else FLOW_PEERS
    for _ in range(repeats):
        for ranks in ("1", "2"):
            time, value = on_ranks(int(ranks), "benchmarks.own_time", path, _OWN_REPEATS, goal)[goal]
            seconds[ranks] = min(seconds[ranks], time)
            values.add(value)
        for name, peer in peers.items():
            time, value = timed(peer, arcs, min(_PATIENCE * seconds["1"], *(seconds[one] for one in peers)))
            seconds[name] = min(seconds[name], time)
            values.add(value)
    if len(values - {None}) != 1:
        raise SystemExit(f"{path}: the solvers disagree: {values}")
    return dict(seconds)


def main() -> None:
    parser = graph_arguments(__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--flow", action="store_true", help="the flow too, against the peers that give one")
    args = parser.parse_args()
    print_header("Graph", "Fastest peer", "1 rank / peer", "2 ranks / peer")
    rows = {}
    for name, path in graph_files(args):
        time = quickest_seconds(path, args.repeats, "flow" if args.flow else "cut")
        one, two = time.pop("1"), time.pop("2")
        best = min(time, key=time.__getitem__)
        peer = min(time[best], _PATIENCE * one)
        rows[name] = [one / peer, two / peer]
        print_row([name, best.split()[0] if peer == time[best] else "all stopped", *rows[name]])
    for title, group in (("classics", CLASSICS), ("applications", APPLICATIONS)):
        if found := [row for name, row in rows.items() if name in group]:
            print_row([f"geometric mean, {title}", "", *geometric_means(found)])


if __name__ == "__main__":
    main()
