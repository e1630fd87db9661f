"""Mending the visits that differ in kind from the others."""

from collections.abc import Iterable, Sequence

import numpy as np

from atlas.groupwise.alignment import affine_mean
from atlas.registration import evening, shading
from atlas.registration.mask_kind import MaskKind, donors
from atlas.registration.remasking import remasked
from atlas.registration.scan import PreparedScan
from atlas.series.alignment import CommonSpace


def masked_alike(scans: Sequence[PreparedScan], times: Sequence[float]) -> list[PreparedScan]:
    kinds, weights = [MaskKind.of(scan) for scan in scans], np.ones(len(scans))
    chosen = [donors(kinds, n, np.array(times), weights) for n in range(len(scans))]
    return [
        remasked(scan, [scans[m] for m in own]) if own else scan
        for scan, own in zip(scans, chosen, strict=True)
    ]


def evened(scans: Sequence[PreparedScan], space: CommonSpace, channels: Iterable[str]) -> list[PreparedScan]:
    """The visits without any clear shading of their own in these channels."""
    scans = list(scans)
    for name in channels:
        having = {n: scan.channels[name] for n, scan in enumerate(scans) if name in scan.channels}
        mean = affine_mean([(1, own, space.affines[n]) for n, own in having.items()], space.grid.coarser())
        found = {n: evening.measure(mean, own, space.affines[n]) for n, own in having.items()}
        for n, own in found.items():
            if excess := evening.excess(own, list(found.values()), space.affines[n]):
                scans[n] = shading.removed(scans[n], name, *excess)
    return scans
