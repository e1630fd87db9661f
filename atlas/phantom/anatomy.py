"""The one anatomy that every phantom shares, in canonical coordinates: the cerebrum fills the unit ball.

Points are (3, N) here, with x to the right, y to the front and z to the top.
"""

import numpy as np

CSF, CORTEX, WHITE, VENTRICLES, CEREBELLUM, DEEP_GREY, BRAINSTEM = range(1, 8)
TISSUES = {
    CSF: "cerebrospinal fluid",
    CORTEX: "cortex",
    WHITE: "white matter",
    VENTRICLES: "ventricles",
    CEREBELLUM: "cerebellum",
    DEEP_GREY: "deep grey matter",
    BRAINSTEM: "brainstem",
}
CEREBELLUM_CENTRE = (0.0, -0.42, -0.68)

Triple = tuple[float, float, float]


def tissues(points: np.ndarray, ventricles: float = 1.0) -> np.ndarray:
    """The tissue at each point, with `ventricles` times their usual volume; 0 outside the brain."""
    x, y, z = np.abs(points[0]), points[1], points[2]

    def within(centre: Triple, radii: Triple, level: np.ndarray = z) -> np.ndarray:
        """The squared radius in an ellipsoid and its mirror image."""
        return np.sum([((p - c) / r) ** 2 for p, c, r in zip((x, y, level), centre, radii, strict=True)], 0)

    radius = np.sqrt(x**2 + y**2 + z**2)
    cerebellum = within(CEREBELLUM_CENTRE, (0.52, 0.30, 0.28))
    stem = within((0.0, 0.02, -0.62), (0.17, 0.14, 0.56))
    beyond_bridge = np.sqrt(within((0.0, 0.03, -0.1), (1.0, 0.52, 0.52))) - 1
    labels = np.zeros(len(x), np.uint8)
    labels[(radius < 1) | (cerebellum < 1.5) | (stem < 1.25)] = CSF
    labels[radius < 0.88] = CORTEX
    labels[radius < 0.75] = WHITE
    labels[(radius < 0.88) & (x < 0.15) & (beyond_bridge > 0)] = CORTEX
    labels[(radius < 0.88) & (x < 0.045) & (beyond_bridge > 0.15)] = CSF
    labels[(cerebellum < 2.3) & (radius < 0.88)] = CORTEX
    labels[cerebellum < 1.5] = CSF
    labels[within((0.21, 0.10, -0.17), (0.19, 0.24, 0.19)) < 1] = DEEP_GREY
    wide, long = 0.13 * ventricles**0.44, 0.44 * ventricles**0.12
    labels[within((0.11 + wide, -0.06, 0.22), (wide, long, wide), z + 0.9 * (y - 0.05) ** 2) < 1] = VENTRICLES
    labels[cerebellum < 1] = CEREBELLUM
    labels[stem < 1] = BRAINSTEM
    return labels


def parcellate(points: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """`labels` with cortex and white matter cut into wedges, so that there are `count` labels in all."""
    parcels = labels.astype(np.uint16)
    for tissue, numbers in _wedges(count).items():
        if len(numbers) > 1:
            chosen = labels == tissue
            parcels[chosen] = numbers[(points[:, chosen].T @ _directions(len(numbers))).argmax(1)]
    return parcels


def label_names(count: int = len(TISSUES)) -> dict[int, str]:
    names = dict(TISSUES)
    for tissue, numbers in _wedges(count).items():
        if len(numbers) > 1:
            names |= {int(number): f"{TISSUES[tissue]} {n}" for n, number in enumerate(numbers, 1)}
    return dict(sorted(names.items()))


def _wedges(count: int) -> dict[int, np.ndarray]:
    extra = np.arange(len(TISSUES) + 1, count + 1)
    return {CORTEX: np.r_[CORTEX, extra[::2]], WHITE: np.r_[WHITE, extra[1::2]]}


def _directions(count: int) -> np.ndarray:
    """Unit vectors (3, count) in a Fibonacci spiral that stops short of the cerebellum."""
    z = np.linspace(0.95, -0.45, count)
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - z**2)
    return np.array([ring * np.cos(angle), ring * np.sin(angle), z], np.float32)
