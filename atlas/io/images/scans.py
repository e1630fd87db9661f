"""Reading a scan's files into the form that registration takes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from atlas.errors import InputError
from atlas.geometry.image import Image
from atlas.io.images.headers import Source, open_image
from atlas.io.images.spaces import SPACE, drawn_on
from atlas.io.images.volumes import read_image, read_labels, read_mask
from atlas.preprocess.image import EmptyImage
from atlas.preprocess.settings import PreprocessSettings
from atlas.preprocess.steps import prepare
from atlas.preprocess.wraparound import unwrapped
from atlas.registration.scan import PreparedScan


def read_scan(
    images: Mapping[str, Source],
    mask: Source | None = None,
    labels: Mapping[str, Source] | None = None,
    background: Mapping[str, Sequence[int]] | None = None,
    ignore: Source | None = None,
    quantitative: Collection[str] = (),
    settings: PreprocessSettings | None = None,
    is_region: bool = False,
    homes: Mapping[str, str] | None = None,
) -> PreparedScan:
    """Read and prepare a scan on the CPU. `background` lists, by label set, the values to read as 0.

    `homes` is the result of `drawn_on`, if the caller has it.
    """
    if homes is None:
        homes = drawn_on(images, {"mask": mask, "ignore": ignore, **(labels or {})})
    brain, ignored = (None if m is None else Image.of(*read_mask(m, ras=True)) for m in (mask, ignore))
    channels = {name: Image.of(*read_image(source, ras=True)) for name, source in images.items()}
    maps = {
        name: Image.of(*read_labels(source, (background or {}).get(name, ()), ras=True))
        for name, source in (labels or {}).items()
    }
    try:
        scan = prepare(
            channels, brain, ignored, settings or PreprocessSettings(), maps, quantitative, is_region, homes
        )
    except EmptyImage as error:
        name, cause = error.args
        raise InputError(
            f"The {name} image {open_image(images[name]).name} cannot be used: {cause}."
        ) from None
    return replace(scan, channels={n: c for n, c in scan.channels.items() if not n.startswith(SPACE)})


def read_values(source: Source, device: torch.device, keeps_units: bool = False) -> Image:
    """Read an image in its own units and on its own grid, with 0 for NaN.

    Wrapped values are restored, unless it `keeps_units`.
    """
    array, grid = read_image(source)
    return Image.of(np.nan_to_num(array if keeps_units else unwrapped(array)[0]), grid, device)
