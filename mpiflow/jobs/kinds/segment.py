"""The job of `mpiflow segment`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import Request, Size
from mpiflow.jobs.model_kind import ModelKind
from mpiflow.jobs.registry import register
from mpiflow.jobs.values import count, positive
from mpiflow.models import SLICE_SUFFIXES
from mpiflow.storage import Input, Output

if TYPE_CHECKING:
    from mpiflow.graph.record import GraphRecord
    from mpiflow.models.segmentation import Settings
    from mpiflow.parallel.team import Team


def _settings(request: Request) -> Settings:
    from mpiflow.models.segmentation import Settings

    return Settings(**request.settings)


@register
class Segment(ModelKind):
    """Cut an object out of a 2D or 3D image, from a threshold, from seeds, or both.

    Reads and writes .npy, HDF5, Zarr, TIFF, NIfTI and PNG; the suffix of MASK picks its format.

    example:
      mpiflow segment ring.png -o mask.png --threshold 128 --smoothness 60
    """

    name = "segment"
    input_name, input_role, input_help = "IMAGE", "the image", "a file, a Zarr store, or a folder of slices"
    takes_shards, input_suffixes = False, SLICE_SUFFIXES
    advice = "if it is an image, `mpiflow segment` takes it"
    problem_flags = (
        Flag(
            "--threshold",
            type=float,
            metavar="T",
            help="brighter cells lean to the object, darker ones to the rest",
        ),
        Flag(
            "--seeds",
            reads="the seeds",
            needed_again=True,
            metavar="LABELS",
            help="an image in which 1 marks the object and 2 the rest",
        ),
        Flag(
            "--smoothness",
            type=float,
            metavar="W",
            help="the cost of parting two neighbours (default: a tenth of the grey range; 1 without a "
            "threshold)",
        ),
        Flag(
            "--contrast", type=float, metavar="SIGMA", help="make it cheap to part cells that differ by more"
        ),
        Flag(
            "--neighbours", type=positive, metavar="N", help="4 or 8; in 3D 6, 18 or 26 (default: the fewest)"
        ),
        Flag("--dataset", metavar="NAME", help="where the file holds several images"),
        Flag("--seeds-dataset", metavar="NAME", help="likewise, for the seeds"),
        Flag("--channel", type=count, metavar="K", help="of a colour image, from 0"),
        Flag("--frame", type=count, metavar="K", help="of a time series, from 0"),
    )
    answer_flags = (Flag("-o", "--output", writes="the mask", dest="target", required=True, metavar="MASK"),)

    def outputs(self, settings: Mapping[str, Any]) -> list[Output]:
        from mpiflow.models import masks

        return [masks.as_output(settings["target"])]

    def inputs(self, settings: Mapping[str, Any]) -> list[Input]:
        return [one._replace(suffixes=SLICE_SUFFIXES) for one in super().inputs(settings)]

    def check(self, request: Request) -> None:
        _settings(request).check()

    def check_inputs(self, team: Team, request: Request) -> None:
        from mpiflow.models import segmentation

        with team.agreement():
            if team.rank == 0:
                segmentation.check_target(str(request.path), _settings(request))

    def recognises(self, path: str) -> bool:
        from mpiflow.models.image_formats.opening import looks_like_image

        return looks_like_image(path)

    def size(self, request: Request, ranks: int) -> Size:
        from mpiflow.models import segmentation

        cells, offsets = segmentation.size_of(str(request.path), _settings(request), ranks)
        return Size(cells, offsets=offsets)

    def load(self, team: Team, request: Request) -> GraphRecord:
        from mpiflow.models import segmentation

        is_of_a_scan = request.must_match and request.must_match.get("model") == self.name
        earlier = request.must_match if is_of_a_scan else None
        return segmentation.build(team, str(request.path), _settings(request), earlier)

    def facts_when_stopped(self, facts: dict[str, Any]) -> dict[str, Any]:
        return facts | {"energy": None}
