"""What measuring needs of an atlas and of a build, however they are stored."""

from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import torch

    from atlas.analysis.model import Label, Model
    from atlas.geometry.grid import Grid
    from atlas.geometry.image import Image
    from atlas.groupwise.growth import Growth
    from atlas.groupwise.kernel import Kernel
    from atlas.groupwise.options.covariates import Effects
    from atlas.groupwise.placement import Placement
    from atlas.groupwise.template import Patch, Template
    from atlas.io.cohort.model import Cohort
    from atlas.registration.scan import PreparedScan

# The kinds of image that each knot has, beside its channels.
MASK_PROBABILITY = "desc-brain_probseg"
SUPPORT = "desc-support_probseg"  # from format 4
LOG_JACOBIAN_MEAN = "desc-logJacobian_mean"
LOG_JACOBIAN_DEVIATION = "desc-logJacobian_std"


def deviation(channel: str) -> str:
    return f"desc-{channel}_std"


def plain(model: "Model", channel: str) -> str:
    """A channel's template as scans are registered to it: unsharpened, or if imported, masked."""
    return f"desc-{channel}_mean" if model.sharpened or model.imported else channel


class Atlas(Protocol):
    @property
    def model(self) -> "Model": ...

    @property
    def growth(self) -> "Growth": ...

    @property
    def effects(self) -> "Effects": ...

    @property
    def device(self) -> "torch.device": ...

    def image(self, knot: int, kind: str) -> "Image":
        """A channel of one knot's template, or an image of one of the kinds above."""

    def probability(self, knot: int, label_set: str, label: "Label") -> "Patch | None": ...


class Build(Protocol):
    """An atlas with the scans that made it, numbered in the order of `cohort.scans`."""

    @property
    def cohort(self) -> "Cohort": ...

    @property
    def kernel(self) -> "Kernel": ...

    @property
    def knots(self) -> tuple[float, ...]: ...

    @property
    def grid(self) -> "Grid": ...

    @property
    def growth(self) -> "Growth": ...

    @property
    def device(self) -> "torch.device": ...

    def template(self, knot: int) -> "Template": ...

    def prepared(self, scan: int) -> "PreparedScan": ...

    def placement(self, scan: int, age: float | None = None) -> "Placement": ...

    def brain_volume(self, scan: int) -> float: ...

    def label_volumes(self, scan: int) -> dict[str, dict[int, float]]: ...
