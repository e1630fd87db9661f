"""The sums of `slices.slice_sums`, in one pass over the marked part of each row."""

from typing import Any

from numpy import ndarray, uintp

from atlas.ops.cpu.compiling import inline, usual_kernel
from atlas.ops.cpu.signatures import f4, i8
from atlas.ops.cpu.simd import at_least, lane, load8, store8, vector


@inline
def _load(volume: ndarray, n: int, wide: bool) -> Any:
    return load8(volume, n) if wide else vector((1, 0, 0, 0, 0, 0, 0, 0)) * volume.flat[uintp(n)]


@inline
def _slope(smooth: ndarray, n: int, step: int, place: Any, wide: bool) -> Any:
    """The derivative of the mean of two slices. `place` is an axis's index, length and stride."""
    index, length, stride = place
    back, ahead = min(index, 1), min(length - 1 - index, 1)
    low, high = n - back * stride, n + ahead * stride
    change = _load(smooth, high, wide) - _load(smooth, low, wide)
    change += _load(smooth, high + step, wide) - _load(smooth, low + step, wide)
    return change * (0.25 if back & ahead else 0.5)


@inline
def _terms(volumes: Any, n: int, places: Any, wide: bool) -> Any:
    """The ten terms of eight voxels if `wide`, or else of one. The last of the `places` is across slices."""
    (data, smooth, inner), (index, length, stride) = volumes, places[2]
    one, two = stride * (index + 1 < length), 2 * stride * (index + 2 < length)
    here, marked = _load(data, n, wide), _load(inner, n, wide)
    both = marked * _load(inner, n + one, wide) * (one > 0)
    far = marked * _load(inner, n + two, wide) * (two > 0)
    a, b = here - _load(data, n + one, wide), here - _load(data, n + two, wide)
    x, y = _slope(smooth, n, one, places[0], wide) * both, _slope(smooth, n, one, places[1], wide) * both
    t = (_load(smooth, n + one, wide) - _load(smooth, n, wide)) * both
    return (
        at_least(a, 0 - a) * both,
        both,
        at_least(b, 0 - b) * far,
        far,
        x * x,
        x * y,
        x * t,
        y * y,
        y * t,
        t * t,
    )


@usual_kernel(f4[:, :, ::1], f4[:, :, ::1], f4[:, :, ::1], i8, f4[:, :, ::1])
def slice_sums(data: ndarray, smooth: ndarray, inner: ndarray, axis: int, out: ndarray) -> None:
    """Add each voxel's terms to `out` (slices, 10, Z). Slices across the last axis share its first entry."""
    (nx, ny, nz), volumes = data.shape, (data, smooth, inner)
    for i in range(nx):
        for j in range(ny):
            row, k, stop, own = (i * ny + j) * nz, 0, nz, (i, j, 0)[axis]
            while k < stop and not inner[i, j, uintp(k)]:
                k += 1
            while k < stop and not inner[i, j, uintp(stop - 1)]:
                stop -= 1
            while k < stop:
                x, y, z = (i, nx, ny * nz), (j, ny, nz), (k, nz, 1)
                places = (y, z, x) if axis == 0 else (x, z, y) if axis == 1 else (x, y, z)
                if 0 < k < nz - 9:
                    m = own * 10 * nz + k
                    for term in _terms(volumes, row + k, places, True):
                        store8(out, m, load8(out, m) + term)
                        m += nz
                    k += 8
                else:  # near the ends of a row
                    for m, term in enumerate(_terms(volumes, row + k, places, False)):
                        out[own, m, k] += lane(term, 0)
                    k += 1
