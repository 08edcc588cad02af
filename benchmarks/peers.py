"""Compare mpiflow on 1 and 2 ranks with the fastest serial solver, from arrays in memory to the answer.

The solvers take turns, and the quickest time of each counts.
"""

import math
from pathlib import Path

from benchmarks.common import (
    APPLICATIONS,
    CLASSICS,
    ArcArrays,
    geometric_means,
    graph_arguments,
    graph_files,
    print_header,
    print_row,
    run_on_ranks,
)
from benchmarks.solvers import CUT_PEERS, FLOW_PEERS, time_peer

# The timed runs of mpiflow in each process. More give a steadier time, but take longer.
_OWN_REPEATS = 2
# A peer is stopped after this many times mpiflow's time on one rank, since some peers take hours on some
# graphs. A larger value shows larger leads of mpiflow, but makes the benchmark longer.
_MAX_PEER_SLOWDOWN = 8


def quickest_seconds(path: Path, repeats: int, goal: str) -> tuple[dict[int, float], dict[str, float]]:
    """Return the quickest seconds of mpiflow by rank count, and those of the peers by name, on one graph.

    `goal` is "cut" or "flow". A peer is stopped once it is behind the quickest peer so far, or far behind
    mpiflow. If it never finishes, its time is infinite. Exit with an error if the solvers' values differ.
    """
    arcs = ArcArrays(path)
    peers = CUT_PEERS if goal == "cut" else FLOW_PEERS
    our_seconds = {1: math.inf, 2: math.inf}
    peer_seconds = dict.fromkeys(peers, math.inf)
    values = set()
    for _ in range(repeats):
        for ranks in (1, 2):
            seconds, value = run_on_ranks(ranks, "benchmarks.own_time", path, _OWN_REPEATS, goal)[goal]
            our_seconds[ranks] = min(our_seconds[ranks], seconds)
            values.add(value)
        for name, peer in peers.items():
            time_out = min(_MAX_PEER_SLOWDOWN * our_seconds[1], *peer_seconds.values())
            seconds, value = time_peer(peer, arcs, time_out)
            peer_seconds[name] = min(peer_seconds[name], seconds)
            values.add(value)
    if len(values - {None}) != 1:
        raise SystemExit(f"{path}: the solvers disagree: {values}")
    return our_seconds, peer_seconds


def main() -> None:
    """Print for each graph mpiflow's times over the fastest peer's, and then their geometric means."""
    parser = graph_arguments(__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--flow", action="store_true", help="the flow too, against the peers that give one")
    args = parser.parse_args()
    print_header("Graph", "Fastest peer", "1 rank / peer", "2 ranks / peer")
    ratios = {}
    for name, path in graph_files(args):
        our_seconds, peer_seconds = quickest_seconds(path, args.repeats, "flow" if args.flow else "cut")
        fastest = min(peer_seconds, key=peer_seconds.get)
        time_out = _MAX_PEER_SLOWDOWN * our_seconds[1]
        if peer_seconds[fastest] <= time_out:
            peer, seconds = fastest.split()[0], peer_seconds[fastest]  # "HPF lifo" is shown as "HPF"
        else:
            peer, seconds = "all stopped", time_out
        ratios[name] = [our_seconds[1] / seconds, our_seconds[2] / seconds]
        print_row([name, peer, *ratios[name]])
    for title, group in (("classics", CLASSICS), ("applications", APPLICATIONS)):
        rows = [row for name, row in ratios.items() if name in group]
        if rows:
            print_row([f"geometric mean, {title}", "", *geometric_means(rows)])


if __name__ == "__main__":
    main()
