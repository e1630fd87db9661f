"""Volumes on one grid as the frames of a 4D NIfTI file. Only one of them is in memory at a time."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from atlas.io.files import atomic
from atlas.io.images.compression import GzipWriter

_OFFSET = 352  # of the voxels in a NIfTI-1 file


def write_frames(path: Path, frames: Sequence[Path | None], times: Sequence[float]) -> None:
    """Join .nii.gz files that share their scaling, keeping the stored values. None gives a frame of zeros.

    NIfTI has no unit above seconds, so the header holds no unit: only the first time and the spacing, if the
    times are evenly spaced.
    """
    images: dict[Path, Any] = {frame: nib.load(frame) for frame in frames if frame}
    first = next(iter(images.values()))
    dtype = np.result_type(*(image.get_data_dtype() for image in images.values()))
    header, gaps = first.header.copy(), np.diff(times)
    header.set_data_shape((*first.shape, len(frames)))
    header.set_data_dtype(dtype)
    header.set_data_offset(_OFFSET)
    header.set_slope_inter(first.dataobj.slope, first.dataobj.inter)
    if len(gaps) and np.allclose(gaps, gaps[0]):
        header["toffset"], header["pixdim"][4] = times[0], gaps[0]
    with atomic(path) as temporary, temporary.open("wb") as file, GzipWriter(file) as compressed:
        compressed.write(header.binaryblock.ljust(_OFFSET, b"\0"))
        for frame in frames:
            values = _stored(frame, images[frame].dataobj) if frame else np.zeros(first.shape, dtype)
            compressed.write(values.astype(header.get_data_dtype(), copy=False).tobytes())


def _stored(path: Path, proxy: Any) -> np.ndarray:
    return np.frombuffer(igzip.decompress(path.read_bytes()), proxy.dtype, offset=proxy.offset)
