"""Which of a scan's images each of its masks and label maps was drawn on."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from atlas.geometry.grid import Grid
from atlas.io.images.headers import Header, Source, open_image

# An image under this prefix is no channel. It only shows where the masks that were drawn on it lie.
SPACE = "space-"
_CONTRAST = r"T[12]w|T2starw|PDw|FLAIR"


def named_space(name: str | Path) -> str | None:
    """The contrast in whose space a file lies, as in `sub-1_space-T1w_mask` or `sub-1_T1w_dseg`."""
    stem = Path(name).name
    found = re.search(rf"(?:^|_){SPACE}({_CONTRAST})[_.]", stem) or re.search(rf"_({_CONTRAST})_", stem)
    return found[1] if found else None


def drawn_on(images: Mapping[str, Source], regions: Mapping[str, Source | None]) -> dict[str, str]:
    """For each region, the image whose space it names, or else the first on its grid, or else the first.

    With one image there is no choice, so no file is opened and the result is empty.
    """
    return _homes(_opened(images), _opened(regions)) if len(images) > 1 else {}


def scan_doubts(images: Mapping[str, Source], regions: Mapping[str, Source | None]) -> Iterator[str]:
    """Yield every doubt about the headers of one scan's files."""
    opened = _opened(images), _opened(regions)
    for header in (*opened[0].values(), *opened[1].values()):
        yield from (f"{header.name}: {doubt}" for doubt in header.doubts)
    yield from placement_doubts(*opened)


def placement_doubts(images: Mapping[str, Header], regions: Mapping[str, Header]) -> Iterator[str]:
    """Yield a sentence for each mask or label map that may not lie where its image does."""
    for column, name in _homes(images, regions).items():
        region, image = regions[column], images[name]
        space, own = named_space(region.name), _space(name, image)
        if space and space.lower() != own and re.fullmatch(_CONTRAST, own, re.IGNORECASE):
            yield (
                f"{region.name} lies in the space of {space}, and no such image is used. If the head moved "
                f"between that scan and {image.name}, register it to this one first."
            )
        elif sorted(region.grid.shape) == sorted(image.grid.shape) and not _coincide(image, region):
            yield (
                f"{region.name} has the shape of {image.name}, but their headers place them "
                f"{_distance(image.grid, region.grid):.1f} mm apart. The headers were trusted. "
                "If it was drawn on that image, copy the image's header to it."
            )


def _opened(sources: Mapping[str, Source | None]) -> dict[str, Header]:
    return {name: open_image(source) for name, source in sources.items() if source is not None}


def _homes(images: Mapping[str, Header], regions: Mapping[str, Header]) -> dict[str, str]:
    spaces = {name: _space(name, image) for name, image in images.items()}

    def home(region: Header) -> str:
        space = (named_space(region.name) or "").lower()
        return min(images, key=lambda name: (spaces[name] != space, not _coincide(images[name], region)))

    return {column: home(region) for column, region in regions.items()}


def _space(channel: str, image: Header) -> str:
    """In lower case. An image lies in its own contrast's space, unless its name gives another."""
    named = re.search(rf"(?:^|_){SPACE}({_CONTRAST})_", Path(image.name).name)
    named = named or re.search(rf"(?:^|_)({_CONTRAST})\.", Path(image.name).name)
    return (named[1] if named else channel.removeprefix(SPACE)).lower()


def _coincide(image: Header, region: Header) -> bool:
    return _distance(image.grid, region.grid) <= 0.5 * image.grid.voxel_size


def _distance(a: Grid, b: Grid) -> float:
    """How far apart two grids' corners are, in mm and in any order of the axes."""
    return float(np.linalg.norm(a.corners()[:, None] - b.corners(), axis=-1).min(1).max())
