"""The folder of a scaling study. Nothing here is collective.

- `study.json` says what the study measures.
- `ranks-N.json` lists the runs made so far on N ranks. Each number of ranks has its own file, so that
  separate SLURM jobs can add their runs at the same time.
- `summary.csv`, `results.json` and `results.csv` are made from those runs.
"""

import csv
import io
import json
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpiflow.cluster import summary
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
REPORT_FILES = ("summary.csv", "results.csv", "results.json", "scaling.png", "scaling.pdf", "scaling.svg")


@dataclass
class Study:
    """A scaling study, whose whole state is in the files of its folder."""

    folder: Path
    kind: str  # "strong" or "weak"
    repeats: int  # the number of runs that are wanted of each method on each number of ranks
    methods: Sequence[str] = ()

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

    def check(self, subject: Sequence[str], may_replace: bool = False) -> bool:
        """Return whether the folder holds this study, or raise an InputError if it cannot take it.

        `subject` has the command-line arguments that say what the study measures. With `may_replace`, another
        study that has no runs is no obstacle.
        """
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(
                f"{self.folder}: a study needs a folder, and a file is there: name another with -o"
            )
        found = self._read_json("study.json")
        if found is None or (found["kind"], found["subject"]) == (self.kind, list(subject)):
            return found is not None
        if may_replace and not any(map(self.runs, self.rank_counts())):
            return False
        old, new = [found["kind"], *found["subject"]], [self.kind, *subject]
        had = " ".join(word for word in old if word not in new) or "nothing"
        has = " ".join(word for word in new if word not in old) or "nothing"
        raise InputError(
            f"{self.folder} holds another study, which has {had} where this has {has}: name a new folder "
            "with -o"
        )

    def claim(self, subject: Sequence[str], may_replace: bool = False) -> None:
        """Record this study in its folder, after the `check` that it may."""
        if not self.check(subject, may_replace):
            description = {"format_version": 1, "kind": self.kind, "subject": list(subject)}
            self._write_file("study.json", json.dumps(description, indent=1))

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
    def subject_name(self) -> str:
        """The name of what the study solves: the generated family, or else any verb and the input's file."""
        subject: list[str] = self._read_json("study.json")["subject"]
        for argument in subject:
            if argument.startswith("--family="):
                return argument.removeprefix("--family=")
        first_file = next(k for k, argument in enumerate(subject) if os.path.isabs(argument))
        return " ".join([*subject[:first_file], os.path.basename(subject[first_file])])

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

    def missing(self, ranks: int) -> list[str]:
        """Return the method of each run that a number of ranks still lacks, with the methods taking turns."""
        done = Counter(run["method"] for run in self.runs(ranks))
        return [method for repeat in range(self.repeats) for method in self.methods if repeat >= done[method]]

    def save_runs(self, ranks: int, runs: list[dict[str, Any]]) -> None:
        """Save `runs` as the whole list of runs for a number of ranks."""
        self._write_file(f"ranks-{ranks}.json", json.dumps(runs, indent=1))

    def write_results(self, rank_counts: Sequence[int]) -> list[dict[str, Any]]:
        """Write summary.csv, results.json and results.csv for some rank counts, and return all their runs.

        Raises an error if there are no runs, or if the runs of a strong study disagree on the maximum flow.
        """
        runs = [run for ranks in sorted(rank_counts) for run in self.runs(ranks)]
        if not runs:
            raise InputError(f"{self.folder} holds no runs yet")
        # The runs of `track` may have stopped in different epochs.
        last_epoch = max(run.get("epoch", 0) for run in runs)
        comparable = [run for run in runs if run.get("epoch", 0) == last_epoch]
        best_lower_bound = max(run["lower_bound"] for run in comparable)
        if self.kind == "strong" and best_lower_bound > min(run["upper_bound"] for run in comparable):
            raise MpiflowError(
                f"the runs in {self.folder} disagree on the maximum flow: did the graph change?"
            )
        by_method = summary.grouped(runs).values()
        medians = [row for groups in by_method for row in summary.medians(groups)]
        self._write_file(
            "results.json", json.dumps({"kind": self.kind, "medians": medians, "runs": runs}, indent=1)
        )
        self._write_file("results.csv", _as_csv([line for groups in by_method for line in _by_phase(groups)]))
        self._write_file(
            "summary.csv", _as_csv([row for groups in by_method for row in summary.summary(groups)])
        )
        return runs


def _by_phase(groups: Sequence[Sequence[dict[str, Any]]]) -> list[dict[str, Any]]:
    """Return a row for each phase of each run, given one method's runs on each number of ranks."""
    rows = []
    for runs in groups:
        for repeat, run in enumerate(runs):
            run_columns = {name: run[name] for name in _RUN_COLUMNS}
            run_columns |= {"repeat": repeat, "total_seconds": run["seconds"]}
            for phase, costs in run["phases"].items():
                rows.append({**run_columns, "phase": phase, **costs, "method": run["method"]})
    return rows


def _as_csv(rows: list[dict[str, Any]]) -> str:
    """Return rows as CSV text with a header. A value that is None or missing is left empty."""
    text = io.StringIO()
    writer = csv.DictWriter(text, dict.fromkeys(name for row in rows for name in row), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
