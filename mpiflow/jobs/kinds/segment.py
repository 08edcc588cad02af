"""The job of `mpiflow segment`, which turns a scan into a lattice and writes its minimum cut as a mask."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpiflow.jobs import reports
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import Request
from mpiflow.jobs.model_kind import ModelKind
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import Report, ShowReport
from mpiflow.jobs.values import count, finite_numbers, positive
from mpiflow.models import SLICE_SUFFIXES
from mpiflow.storage import GraphPath, Input, Output
from mpiflow.storage.suffixes import format_named, split_suffix

if TYPE_CHECKING:
    from mpiflow.graph.record import GraphRecord
    from mpiflow.graph.sample import Sample
    from mpiflow.models.scan_input import Scan, Settings
    from mpiflow.parallel.team import Team
    from mpiflow.run.job import Job, Work


def _settings(request: Request) -> Settings:
    """Return the request's settings as the named tuple that the code for scans takes."""
    from mpiflow.models.scan_input import Settings

    return Settings(**request.settings)


def _graph_of(
    team: Team, request: Request, scan: Scan, earlier: Mapping[str, Any] | None = None
) -> GraphRecord:
    """Return the graph of a scan, for one cut or for a labelling. Collective.

    Given the origin of an `earlier` graph for one cut, the new one is rounded in the same way.
    """
    from mpiflow.expansion import scans
    from mpiflow.models import scan_input, segmentation

    path, settings = str(request.path), _settings(request)
    if not scan_input.asks_for_labels(settings, scan):
        return segmentation.graph_of(team, path, settings, scan, earlier)
    request.options.require_defaults_of_a_cut("many labels or learned costs")
    return scans.graph_of(team, path, settings, scan)


@register
class Segment(ModelKind):
    """Separate an object from its background in a 2D or 3D image, or label its parts.

    Say what the object is with --threshold, with --seeds, or with both. The output
    is a mask, an image that marks the cells (pixels or voxels) of the object. It
    has the lowest total cost, or energy: a cell costs if it is on the wrong side of
    the threshold, and so does each pair of neighbours that the mask separates.

    With --means, or with seeds of more than two labels, the output is an image of
    labels that count from 1. Its energy is at most twice the lowest.

    Images and masks may be .npy, HDF5, Zarr, TIFF, NIfTI or PNG, and images JPEG.

    examples:
      mpiflow segment ring.png -o mask.png --threshold 128 --smoothness 60
      mpiflow segment grains.png -o labels.tif --means 50,130,200
    """

    name = "segment"
    input_name = "IMAGE"
    input_role = "the image"
    input_help = "the image to segment: a file, a Zarr store, or a folder of 2D slices"
    takes_shards = False
    input_suffixes = SLICE_SUFFIXES
    advice = "if it is an image, `mpiflow segment` takes it"
    problem_flags = (
        Flag(
            "--threshold",
            type=float,
            metavar="T",
            help="a grey value. Brighter cells prefer the object and darker cells the background, and a cell "
            "on the other side costs its difference from T",
        ),
        Flag(
            "--seeds",
            reads="the seeds",
            needed_on_resume=True,
            metavar="LABELS",
            help="an image of the same shape, in which 1 forces a cell into the object, 2 forces it into the "
            "background, and 0 leaves it free. Without --threshold, 3, 4 and so on mark further labels",
        ),
        Flag(
            "--means",
            type=finite_numbers,
            metavar="M,M,...",
            help="the typical grey value of each label. A cell costs its difference from the mean of its "
            "label",
        ),
        Flag(
            "--learn",
            action="store_true",
            help="take each label's costs from the grey values or colours under its --seeds",
        ),
        Flag(
            "--smoothness",
            type=float,
            metavar="W",
            help="the cost of separating two nearest neighbours, in grey values. A larger W gives a "
            "smoother border (default: with --threshold, about a tenth of the range of grey values; with "
            "--means, a fifth of the least difference between two; with --learn, 4 over the number of "
            "neighbours; else 1)",
        ),
        Flag(
            "--contrast",
            type=float,
            metavar="SIGMA",
            help="make the border follow edges in the image: separating two neighbours whose grey values or "
            "colours differ by d costs exp(-d^2 / (2 SIGMA^2)) times as much (default: the cost ignores d)",
        ),
        Flag(
            "--neighbours",
            type=positive,
            metavar="N",
            help="the number of neighbours of a cell: 4 or 8 in 2D, and 6, 18 or 26 in 3D (default: 4 in 2D, "
            "6 in 3D)",
        ),
        Flag(
            "--dataset",
            metavar="NAME",
            help="which image to read if the file holds several: an HDF5 or Zarr array, an OME-Zarr image or "
            "resolution, or a TIFF series",
        ),
        Flag(
            "--seeds-dataset",
            metavar="NAME",
            help="which image to read if the file of --seeds holds several",
        ),
        Flag(
            "--channel",
            type=count,
            metavar="K",
            help="which colour channel to read, counted from 0 (default: all, for --learn and for --seeds "
            "with only --contrast)",
        ),
        Flag("--frame", type=count, metavar="K", help="which frame of a time series to read, counted from 0"),
    )
    answer_flags = (
        Flag(
            "-o",
            "--output",
            writes="the mask",
            dest="target",
            required=True,
            metavar="MASK",
            help="write the mask or the labels to this file. Its suffix chooses the format: .npy, .h5, "
            ".zarr, .tif, .nii, .nii.gz or .png",
        ),
    )

    def outputs(self, settings: Mapping[str, Any]) -> list[Output]:
        """Return the mask, which is this kind's only output of its own."""
        from mpiflow.models import masks

        return [masks.as_output(settings["target"])]

    def inputs(self, settings: Mapping[str, Any]) -> list[Input]:
        """Return the seeds, if there are any. Like the image, they may be a folder of slices."""
        return [seeds._replace(suffixes=SLICE_SUFFIXES) for seeds in super().inputs(settings)]

    def check(self, request: Request) -> None:
        """Raise an InputError if the flags of `segment` make no sense."""
        settings = _settings(request)
        settings.check()
        if settings.means or settings.learn:
            request.options.require_defaults_of_a_cut("many labels or learned costs")

    def check_inputs(self, team: Team, request: Request) -> None:
        """Raise an InputError if the mask's format cannot hold an image of this shape. Collective."""
        from mpiflow.models import scan_input

        with team.agreement():
            if team.rank == 0:
                scan_input.check_target(str(request.path), _settings(request))

    def recognises(self, path: str) -> bool:
        """Return whether a file looks like an image."""
        from mpiflow.models.image_formats.opening import looks_like_image

        return looks_like_image(path)

    def sample(self, request: Request) -> Sample:
        """Return a sample of the scan's graph, after checking the scan and the seeds as far as that shows."""
        from mpiflow.graph.sample import Sample
        from mpiflow.graph.strides import lattice_of_grid
        from mpiflow.models import scan_input
        from mpiflow.parallel.team import Team

        scan, shape = scan_input.read_sample(str(request.path), _settings(request))
        graph = _graph_of(Team(), request, scan)
        grid = graph.grid
        assert grid
        if grid.shape == shape:
            return Sample.of_whole(graph)
        terminal_arcs = grid.counts[-2:].sum() / grid.cells * math.prod(shape)
        return Sample.of_grid(lattice_of_grid(shape, grid.offsets), terminal_arcs, scan.image.format, graph)

    def default_output(self, path: GraphPath) -> str:
        """Return a name for the mask, in the format of the scan if its suffix tells that, or else in HDF5."""
        name = str(path).rstrip("/")
        has_mask_format = format_named(name) in ("npy", "zarr", "tiff", "nifti", "png")
        return "mask" + ("".join(split_suffix(name)) if has_mask_format else ".h5")

    def load(self, team: Team, request: Request) -> GraphRecord:
        """Read the image and any seeds, and return the graph to cut or to label. Collective."""
        from mpiflow.models import scan_input

        # To match a checkpoint or a result of `segment`, the graph needs that run's rounding and arc order.
        origin = request.origin_to_match
        earlier = origin if origin and origin.get("model") == self.name else None
        scan = scan_input.read_scan(team, str(request.path), _settings(request), earlier)
        return _graph_of(team, request, scan, earlier)

    def begin(self, job: Job, request: Request, show_report: ShowReport) -> Work:
        """Set up the moves of a labelling, or else the one cut. Collective."""
        from mpiflow.expansion.problem import problem_of
        from mpiflow.expansion.work import ExpansionWork

        if problem := problem_of(job.graph):
            return ExpansionWork(job, problem, request.use_up_graph)
        return super().begin(job, request, show_report)

    def deliver(self, job: Job, request: Request, result: Any) -> None:
        """Write the image of labels, or the mask. Collective."""
        from mpiflow.expansion.problem import problem_of

        if (problem := problem_of(job.graph)) and problem.write:
            problem.summary = problem.write(result.labels, result.energy / result.unit)
        else:
            super().deliver(job, request, result)

    def report(self, job: Job, result: Any) -> Report:
        """Return the summary of a labelling, with its energy and its bound, or that of a cut. Collective."""
        from mpiflow.expansion.problem import problem_of

        problem = problem_of(job.graph)
        if not problem:
            return super().report(job, result)
        lines = [reports.energy_line(result), *reports.cost_lines(result), *reports.waiting_hint(job.watch)]
        facts = {**result.summary(), "input": job.graph.reading}
        return Report([*lines, problem.summary] if problem.summary else lines, facts)

    def facts_when_stopped(self, facts: dict[str, Any]) -> dict[str, Any]:
        """Return the JSON for a stop before the first step, in which the mask's energy is null."""
        return facts | {"energy": None}


class LabelInMemory(Segment):
    """The kind of job `segment`, for a problem of labelling that has no files."""

    def outputs(self, settings: Mapping[str, Any]) -> list[Output]:
        """Return no file."""
        return []

    def check(self, request: Request) -> None:
        """Refuse nothing: the problem has no flags."""
