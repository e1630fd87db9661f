"""Telling an image of tensors, which a transform would have to reorient as well as move."""

import math
import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from atlas.errors import InputError

_COMPONENTS = (6, 9)  # of a symmetric 3×3 matrix, and of a full one


def tensor_error(name: str) -> InputError:
    return InputError(
        f"{name} holds tensors, which would need reorienting as well as moving. Use a scalar map such as FA "
        "or MD. To carry the tensors, give the field to a tool that reorients them, such as ANTs."
    )


def is_declared_tensor(name: str, image: Any) -> bool:
    """Whether the header says so, as ITK's does, or the name and the number of volumes, as FSL's do."""
    if isinstance(image.header, nib.Nifti1Header) and "matrix" in image.header.get_intent()[0]:
        return True
    is_named = re.search("tensor|(?<![a-z])dti?(?![a-z])", Path(name).name.lower())
    return math.prod(image.shape[3:]) in _COMPONENTS and (len(image.shape) > 4 or bool(is_named))


def looks_like_tensors(volumes: np.ndarray) -> bool:
    """Whether three of the volumes (X, Y, Z, N) are positive, as a diagonal is, and the others signed."""
    if volumes.shape[3] not in _COMPONENTS:
        return False
    below, above = (np.count_nonzero(side, (0, 1, 2)) for side in (volumes < 0, volumes > 0))
    return np.count_nonzero(below < 0.1 * above) == 3 and np.count_nonzero(below) >= volumes.shape[3] - 3
