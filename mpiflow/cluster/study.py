"""A study's folder: what it measures, the runs made so far, and the report."""

import csv
import io
import json
import os
import statistics
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpiflow.errors import InputError, MpiflowError

_RUN_COLUMNS = (
    "ranks",
    "oversubscribed",
    "arcs",
    "value",
    "step_seconds",
    "peak_rank_bytes",
    "finisher_ranks",
)


@dataclass
class Study:
    folder: Path
    kind: str  # strong or weak
    repeats: int

    def _save(self, name: str, text: str) -> None:
        temporary = self.folder / f".{name}.{os.getpid()}"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            temporary.write_text(text)
            temporary.replace(self.folder / name)
        except OSError as error:
            raise InputError(f"{self.folder / name}: cannot write: {error.strerror}") from None

    def _load(self, name: str) -> Any:
        try:
            return json.loads((self.folder / name).read_text())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError) as error:
            raise InputError(f"{self.folder / name}: cannot be read: {error}") from None

    def claim(self, subject: Sequence[str]) -> None:
        """Start the study, or check that the folder holds the same one."""
        wanted = {"format_version": 1, "kind": self.kind, "subject": list(subject)}
        if (found := self._load("study.json")) is None:
            self._save("study.json", json.dumps(wanted, indent=1))
        elif found != wanted:
            raise InputError(f"{self.folder} holds another study ({found}): name a new folder with -o")

    @classmethod
    def stored(cls, folder: Path) -> "Study":
        if (found := cls(folder, "", 0)._load("study.json")) is None:
            raise InputError(f"{folder} holds no study: name its folder with -o")
        return cls(folder, found["kind"], 0)

    @property
    def title(self) -> str:
        """What the study solves: its graph's file, or its family."""
        words = self._load("study.json")["subject"]
        family = next((word.partition("=")[2] for word in words if word.startswith("--family=")), None)
        return str(family or os.path.basename(words[0]))

    def expect(self, ranks: int) -> None:
        """Note a rank count, so that a report can tell that its runs are missing."""
        with suppress(OSError), open(self.folder / f"ranks-{ranks}.json", "x") as file:
            file.write("[]")

    def rank_counts(self) -> list[int]:
        counts = (path.stem.removeprefix("ranks-") for path in self.folder.glob("ranks-*.json"))
        return sorted(int(count) for count in counts if count.isdecimal())

    def runs(self, ranks: int) -> list[dict[str, Any]]:
        """Runs that name no `finisher_ranks` used all."""
        return [{"finisher_ranks": ranks} | run for run in self._load(f"ranks-{ranks}.json") or []]

    def save_runs(self, ranks: int, runs: list[dict[str, Any]]) -> None:
        self._save(f"ranks-{ranks}.json", json.dumps(runs, indent=1))

    def report(self, rank_counts: Sequence[int]) -> list[dict[str, Any]]:
        """Write results.json and results.csv; returns the medians, with speed-ups over the fewest ranks."""
        runs = {ranks: found for ranks in sorted(rank_counts) if (found := self.runs(ranks))}
        if not runs:
            raise InputError(f"{self.folder} holds no runs yet")
        every = [run for found in runs.values() for run in found]
        if self.kind == "strong" and max(run["lower_bound"] for run in every) > min(
            run["upper_bound"] for run in every
        ):
            raise MpiflowError(
                f"the runs in {self.folder} disagree on the maximum flow: did the graph change?"
            )
        rows = [_medians(found) for found in runs.values()]
        for row in rows:
            ideal = row["ranks"] / rows[0]["ranks"]
            for prefix in ("", "step_"):
                # Per arc, so that a weak study is not misled by sizes that are not exact multiples.
                rate, base_rate = (one["arcs"] / one[f"{prefix}seconds"] for one in (row, rows[0]))
                fair = not row["oversubscribed"] and not rows[0]["oversubscribed"]
                row[f"{prefix}speed_up"] = rate / base_rate if fair else None
                row[f"{prefix}efficiency"] = rate / base_rate / ideal if fair else None
        self._save("results.json", json.dumps({"kind": self.kind, "medians": rows, "runs": every}, indent=1))
        self._save("results.csv", _as_csv(runs))
        return rows


def _medians(runs: list[dict[str, Any]]) -> dict[str, Any]:
    row = {name: runs[0][name] for name in ("ranks", "oversubscribed", "arcs")}
    row["finisher_ranks"] = min(run["finisher_ranks"] for run in runs)
    row |= {
        name: statistics.median(run[name] for run in runs)
        for name in ("seconds", "step_seconds", "peak_rank_bytes")
    }
    for name in ("rounds", "halo_bytes"):
        row[name] = statistics.median_low(
            sum(phase[name] for phase in run["phases"].values()) for run in runs
        )
    return row


def _as_csv(runs: dict[int, list[dict[str, Any]]]) -> str:
    """One line for each phase of each run."""
    lines = [
        {
            **{name: run[name] for name in _RUN_COLUMNS},
            "repeat": repeat,
            "total_seconds": run["seconds"],
            "phase": phase,
            **costs,
        }
        for found in runs.values()
        for repeat, run in enumerate(found)
        for phase, costs in run["phases"].items()
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(lines[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()
