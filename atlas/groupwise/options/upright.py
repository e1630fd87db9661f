"""Finding the mid-sagittal plane of a mean image, and turning it straight."""

from dataclasses import dataclass

import numpy as np

from atlas.geometry import affine
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.frame import Frame
from atlas.ops import filters
from atlas.registration.affine.search import Moments, align_images
from atlas.registration.pair import FOREGROUND

RIGHT = np.array([1.0, 0.0, 0.0])
_STRAIGHT_ENOUGH = 1.5  # degrees: scans that were aligned beforehand stay in their space
_LEAST_SYMMETRY = 0.6  # means of whole brains reach 0.8, means of single hemispheres stay below 0.5
_DETAIL = 2.0  # voxels


@dataclass(frozen=True, eq=False)
class Plane:
    """The plane through `point` whose unit `normal` points rightward."""

    normal: np.ndarray
    point: np.ndarray  # the nearest to the anatomy's centre
    symmetry: float = 1.0  # the correlation of the anatomy's inner detail with its mirror image

    @property
    def tilt(self) -> float:
        """The angle between the normal and the x axis, in degrees."""
        return float(np.degrees(np.arccos(min(1.0, self.normal[0]))))

    @property
    def is_convincing(self) -> bool:
        return self.symmetry >= _LEAST_SYMMETRY

    def reflection(self) -> np.ndarray:
        return affine.from_parts(np.eye(3) - 2 * np.outer(self.normal, self.normal), 0.0, self.point)

    def straightening(self, x: float | None = None) -> np.ndarray:
        """The smallest rotation about `point` that turns the normal to +x. With `x`, it also shifts there."""
        cross = np.outer(RIGHT, self.normal) - np.outer(self.normal, RIGHT)
        rotation = np.eye(3) + cross + cross @ cross / (1 + self.normal[0])  # Rodrigues' formula
        return affine.from_parts(rotation, 0.0 if x is None else (x - self.point[0]) * RIGHT, self.point)


def mid_plane(image: Image) -> Plane:
    """Find the plane of best symmetry. If none is convincing, return the best one near x = const."""
    image = image.channel(0)
    best = _fit_plane(image, search=True)
    return best if best.is_convincing else _fit_plane(image, search=False)


def upright(frame: Frame, plane: Plane) -> Frame:
    """Straighten the frame's mid-sagittal plane, unless the plane is unconvincing or nearly straight."""
    is_one_image = np.ptp(frame.affines, axis=0).max() < 1e-3  # which must come back as it is
    if is_one_image or not plane.is_convincing or plane.tilt < _STRAIGHT_ENOUGH:
        return frame
    return frame.moved(plane.straightening())


def centred_on(frame: Frame, plane: Plane, x: float) -> Frame:
    """Straighten the frame's mid-sagittal plane exactly, move it to `x`, and put the centre in it."""
    turned = frame.moved(plane.straightening(x))
    return Frame(turned.affines, np.array([x, *turned.centre[1:]]))


def _fit_plane(image: Image, *, search: bool) -> Plane:
    """Align the image rigidly to its mirror image, and return the plane of the resulting reflection."""
    centre = Moments.of(image).centre
    mirror = Plane(RIGHT, centre).reflection()
    mirrored = Image(image.data, image.grid.moved(mirror))
    reflection = mirror @ align_images(image, mirrored, np.eye(4), rigid=True, search=search)
    normal = np.linalg.eigh(reflection[:3, :3] + reflection[:3, :3].T)[1][:, 0]
    normal *= np.copysign(1, normal[0])
    point = centre + normal * (normal @ (affine.apply(reflection, centre) - centre)) / 2
    return Plane(normal, point, _symmetry(image, Plane(normal, point)))


def _symmetry(image: Image, plane: Plane) -> float:
    """Correlate the image's inner detail with its reflection.

    The outline is left out, because that of a single hemisphere is nearly symmetric from front to back.
    """
    inner = ~filters.dilate(image.data.abs() <= FOREGROUND, 2)
    weight = filters.gaussian(inner.float(), _DETAIL)[inner]
    reflected = resample(image, image.grid, Transform(plane.reflection())).data
    a, b = (x[inner] - filters.gaussian(x * inner, _DETAIL)[inner] / weight for x in (image.data, reflected))
    return float(a @ b / (a.norm() * b.norm()).clamp(min=1e-20))
