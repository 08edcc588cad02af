"""The folder of a scaling study. Nothing here is collective.

- `study.json` says what the study measures.
- `ranks-N.json` lists the runs made so far on N ranks. Each number of ranks has its own file, so that
  separate SLURM jobs can add their runs at the same time.
- `results.json` and `results.csv` are made from those runs.
"""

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

# The facts of a run that results.csv repeats on the line of each of its phases.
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
    """A scaling study, whose whole state is in the files of its folder."""

    folder: Path
    kind: str  # "strong" or "weak"
    repeats: int  # the number of runs that are wanted on each number of ranks

    def _write_file(self, name: str, text: str) -> None:
        """Write a text file into the study's folder atomically, and create the folder if it is missing."""
        temporary = self.folder / f".{name}.{os.getpid()}"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            temporary.write_text(text)
            temporary.replace(self.folder / name)
        except OSError as error:
            raise InputError(f"{self.folder / name}: cannot write: {error.strerror}") from None

    def _read_json(self, name: str) -> Any:
        """Return the content of a JSON file in the study's folder, or None if the file does not exist."""
        try:
            return json.loads((self.folder / name).read_text())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError) as error:
            raise InputError(f"{self.folder / name}: cannot be read: {error}") from None

    def claim(self, subject: Sequence[str]) -> None:
        """Record this study in its folder, or raise an InputError if the folder holds a different study.

        `subject` has the command-line arguments that say what the study measures.
        """
        wanted = {"format_version": 1, "kind": self.kind, "subject": list(subject)}
        found = self._read_json("study.json")
        if found is None:
            self._write_file("study.json", json.dumps(wanted, indent=1))
        elif found != wanted:
            raise InputError(f"{self.folder} holds another study ({found}): name a new folder with -o")

    @classmethod
    def from_folder(cls, folder: Path) -> "Study":
        """Return the study that a folder holds, for reporting. Its `repeats` is 0, which asks for no runs."""
        study = cls(folder, kind="", repeats=0)
        description = study._read_json("study.json")
        if description is None:
            raise InputError(f"{folder} holds no study: name its folder with -o")
        study.kind = description["kind"]
        return study

    @property
    def graph_name(self) -> str:
        """The name of what the study solves: the generated family, or else the graph's file."""
        subject: list[str] = self._read_json("study.json")["subject"]
        for argument in subject:
            if argument.startswith("--family="):
                return argument.removeprefix("--family=")
        return os.path.basename(subject[0])

    def add_rank_count(self, ranks: int) -> None:
        """Create an empty list of runs for a number of ranks, unless it has a list already.

        A later report can then tell that these runs are missing.
        """
        with suppress(OSError), open(self.folder / f"ranks-{ranks}.json", "x") as file:
            file.write("[]")

    def rank_counts(self) -> list[int]:
        """Return the rank counts that the folder has files for, with or without runs, in rising order."""
        counts = (path.stem.removeprefix("ranks-") for path in self.folder.glob("ranks-*.json"))
        return sorted(int(count) for count in counts if count.isdecimal())

    def runs(self, ranks: int) -> list[dict[str, Any]]:
        """Return the runs that have been saved for a number of ranks."""
        saved = self._read_json(f"ranks-{ranks}.json") or []
        # A run that was saved without `finisher_ranks` worked on all of its ranks.
        return [{"finisher_ranks": ranks} | run for run in saved]

    def save_runs(self, ranks: int, runs: list[dict[str, Any]]) -> None:
        """Save `runs` as the whole list of runs for a number of ranks."""
        self._write_file(f"ranks-{ranks}.json", json.dumps(runs, indent=1))

    def write_results(self, rank_counts: Sequence[int]) -> list[dict[str, Any]]:
        """Write results.json and results.csv, and return a row of medians for each rank count that has runs.

        The rows include the speed-ups over the fewest ranks. Raises an error if there are no runs, or if the
        runs of a strong study disagree on the maximum flow.
        """
        runs_by_ranks = {}
        for ranks in sorted(rank_counts):
            if runs := self.runs(ranks):
                runs_by_ranks[ranks] = runs
        if not runs_by_ranks:
            raise InputError(f"{self.folder} holds no runs yet")
        all_runs = [run for runs in runs_by_ranks.values() for run in runs]
        if self.kind == "strong":
            best_lower_bound = max(run["lower_bound"] for run in all_runs)
            best_upper_bound = min(run["upper_bound"] for run in all_runs)
            if best_lower_bound > best_upper_bound:
                raise MpiflowError(
                    f"the runs in {self.folder} disagree on the maximum flow: did the graph change?"
                )
        rows = [_medians(runs) for runs in runs_by_ranks.values()]
        for row in rows:
            _add_speed_ups(row, baseline=rows[0])
        results = {"kind": self.kind, "medians": rows, "runs": all_runs}
        self._write_file("results.json", json.dumps(results, indent=1))
        self._write_file("results.csv", _as_csv(runs_by_ranks))
        return rows


def _medians(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Summarise the runs on one number of ranks as a row with their median time, memory and traffic."""
    row = {name: runs[0][name] for name in ("ranks", "oversubscribed", "arcs")}
    row["finisher_ranks"] = min(run["finisher_ranks"] for run in runs)
    for name in ("seconds", "step_seconds", "peak_rank_bytes"):
        row[name] = statistics.median(run[name] for run in runs)
    for name in ("rounds", "halo_bytes"):
        totals = [sum(phase[name] for phase in run["phases"].values()) for run in runs]
        row[name] = statistics.median_low(totals)  # unlike the median, this stays a whole number
    return row


def _add_speed_ups(row: dict[str, Any], baseline: dict[str, Any]) -> None:
    """Add to `row` its speed-up and efficiency over `baseline`, for the whole solve and for one step.

    All four values are None if either row had more ranks than cores.
    """
    ideal_speed_up = row["ranks"] / baseline["ranks"]
    is_comparable = not row["oversubscribed"] and not baseline["oversubscribed"]
    for prefix in ("", "step_"):
        # Rates in arcs per second are compared, since the sizes in a weak study are not exact multiples.
        rate = row["arcs"] / row[f"{prefix}seconds"]
        baseline_rate = baseline["arcs"] / baseline[f"{prefix}seconds"]
        row[f"{prefix}speed_up"] = rate / baseline_rate if is_comparable else None
        row[f"{prefix}efficiency"] = rate / baseline_rate / ideal_speed_up if is_comparable else None


def _as_csv(runs_by_ranks: dict[int, list[dict[str, Any]]]) -> str:
    """Return the runs as CSV text, with one line for each phase of each run."""
    lines = []
    for runs in runs_by_ranks.values():
        for repeat, run in enumerate(runs):
            run_columns = {name: run[name] for name in _RUN_COLUMNS}
            run_columns |= {"repeat": repeat, "total_seconds": run["seconds"]}
            for phase, costs in run["phases"].items():
                lines.append({**run_columns, "phase": phase, **costs})
    text = io.StringIO()
    writer = csv.DictWriter(text, list(lines[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()
