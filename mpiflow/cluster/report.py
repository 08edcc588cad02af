"""A study's medians as a table and a picture."""

from typing import Any

from mpiflow.inspection.plotting import new_figure, save_figure
from mpiflow.storage import FilePath


def table(rows: list[dict[str, Any]]) -> str:
    def ratios(row: dict[str, Any], prefix: str) -> list[str]:
        speed_up = row[f"{prefix}speed_up"]
        return ["-", "-"] if speed_up is None else [f"{speed_up:.2f}", f"{row[f'{prefix}efficiency']:.0%}"]

    lines = [
        [
            "ranks",
            "arcs",
            "seconds",
            "speed-up",
            "efficiency",
            "ms a step",
            "speed-up",
            "efficiency",
            "rounds",
            "halo MB",
            "peak MB",
            "at work",
        ]
    ]
    for row in rows:
        lines.append(
            [
                f"{row['ranks']}{'*' * row['oversubscribed']}",
                str(row["arcs"]),
                f"{row['seconds']:.3f}",
                *ratios(row, ""),
                f"{1000 * row['step_seconds']:.2f}",
                *ratios(row, "step_"),
                str(row["rounds"]),
                f"{row['halo_bytes'] / 1e6:.1f}",
                f"{row['peak_rank_bytes'] / 1e6:.0f}",
                str(row["finisher_ranks"]),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
    return text + "\n* more ranks than cores: the times say nothing of speed" * any(
        row["oversubscribed"] for row in rows
    )


def plot(rows: list[dict[str, Any]], kind: str, graph: str, path: FilePath) -> None:
    fair = [row for row in rows if row["speed_up"] is not None]
    size = (
        f"{rows[0]['arcs']:,} arcs"
        if kind == "strong"
        else f"{rows[0]['arcs'] // rows[0]['ranks']:,} arcs a rank"
    )
    title = f"{kind.capitalize()} scaling of {graph}, {size}".replace("$", r"\$")
    if not fair:
        figure, (seconds,) = new_figure(1, title.replace(", ", "\n"))
        seconds.bar([str(row["ranks"]) for row in rows], [row["seconds"] for row in rows])
        seconds.set(xlabel="ranks (more than cores: no speed-up)", ylabel="seconds")
        save_figure(figure, path)
        return
    ranks = [row["ranks"] for row in fair]
    figure, (speed_up, efficiency) = new_figure(2, title)
    speed_up.plot(ranks, [count / ranks[0] for count in ranks], "--", color="grey", label="ideal")
    efficiency.axhline(1, linestyle="--", color="grey")
    for prefix, label in (("", "time to solution"), ("step_", "one concurrent step")):
        speed_up.plot(ranks, [row[f"{prefix}speed_up"] for row in fair], "o-", label=label)
        efficiency.plot(ranks, [row[f"{prefix}efficiency"] for row in fair], "o-")
    speed_up.set(ylabel="speed-up" if kind == "strong" else "speed-up in arcs a second")
    efficiency.set(ylabel="efficiency", ylim=(0, None))
    for panel in (speed_up, efficiency):
        panel.set_xscale("log", base=2)
        panel.set_xticks(ranks, list(map(str, ranks)))
        panel.set_xlabel("ranks")
    speed_up.legend(frameon=False)
    save_figure(figure, path)
