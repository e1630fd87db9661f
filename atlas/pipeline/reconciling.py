"""The task graph that compares each scan of a cohort with its peers, and repairs the outliers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from atlas.execution.deferred import Streamed, defer, extracted, fetch
from atlas.execution.runner import Runner
from atlas.groupwise import peers
from atlas.groupwise.alignment import align_preview
from atlas.groupwise.survey import Surveyed, survey
from atlas.preprocess.outline import Disagreement
from atlas.preprocess.settings import PreprocessSettings
from atlas.preprocess.steps import Screening, reconcile, screen
from atlas.registration.affine.interior import Interior
from atlas.registration.scan import PreparedScan
from atlas.registration.support import Supported

_STAGE = "Comparing scans"


@dataclass(frozen=True)
class _Outcome:
    disagreement: Disagreement
    is_changed: bool


@dataclass(frozen=True, eq=False)
class PeerGraph:
    """Compares scans in the space of the `seed` scan. `surveyed` holds placeholders, in order of age."""

    runner: Runner
    surveyed: Sequence[Surveyed]
    names: Sequence[str]  # for messages
    ages: np.ndarray
    driver: str
    candidates: Sequence[int]  # the scans that may serve as peers
    seed: int
    settings: PreprocessSettings
    search: bool

    def reconciled(self) -> tuple[dict[int, Surveyed], list[Disagreement]]:
        """Return the repaired scans by index, and how every scan's outline still differs from its peers'.

        Scans align badly to a flawed seed. If the seed proves flawed, the comparison restarts with another.
        """
        graph, screened = self, self._screened()
        if self.seed not in (trusted := peers.trusted(screened, self.candidates)):
            graph = replace(self, seed=max(trusted, key=lambda n: screened[n].disagreement.fit))
            screened = graph._screened()
            trusted = peers.trusted(screened, self.candidates)
        results = {}
        for n in sorted(set(range(len(self.ages))) - set(trusted)):
            repair = defer(_reconcile, _STAGE, label=self.names[n], cost=20)
            results[n] = repair(
                self.surveyed[n].scan, *graph._reference(n, trusted), self.settings, self.search
            )
        found = fetch(
            self.runner,
            {n: extracted(result[1], _Outcome, _STAGE, keep=True) for n, result in results.items()},
        )
        left = [found.get(n, own).disagreement for n, own in enumerate(screened)]
        return {n: result[0] for n, result in results.items() if found[n].is_changed}, left

    @cached_property
    def _affines(self) -> list[np.ndarray]:
        """The affine from the seed into each scan.

        The affine step reuses these tasks, except where a repair has changed a scan.
        """
        target = Supported(self.surveyed[self.seed].preview.channels[self.driver].image)
        found = [
            defer(align_preview, "Aligning to one scan", label=name, keep=True)(
                target, scan.preview, None, self.search
            )
            for name, scan in zip(self.names, self.surveyed, strict=True)
        ]
        return fetch(self.runner, found)

    @cached_property
    def _interiors(self) -> list[Interior]:
        return [
            defer(_interior, _STAGE, label=name)(each.scan)
            for name, each in zip(self.names, self.surveyed, strict=True)
        ]

    def _screened(self) -> list[Screening]:
        """Compare each scan with the median of its peers.

        A scan may be one of its own peers, since it cannot dominate a median. With only two candidates, each
        is compared with the other.
        """
        found = []
        for n, (name, own) in enumerate(zip(self.names, self.surveyed, strict=True)):
            others = [m for m in self.candidates if m != n] if len(self.candidates) == 2 else self.candidates
            compare = defer(screen, _STAGE, label=name, keep=True, cost=2)
            found.append(compare(own.scan, self._interiors[n], *self._reference(n, others), self.settings))
        return fetch(self.runner, found)

    def _reference(self, scan: int, candidates: Sequence[int]) -> tuple[Interior, np.ndarray]:
        """Return the median of a scan's peers, and the affine from that median into the scan."""
        near, grid = peers.nearest(self.ages, scan, candidates), self._interiors[self.seed].grid
        size = peers.typical_size([self._affines[n] for n in near])
        parts = Streamed([(self._interiors[n], self._affines[n]) for n in near])
        median = defer(peers.median, _STAGE, transient=True)(parts, grid, size)
        return median, self._affines[scan] @ np.linalg.inv(size)


def _interior(scan: PreparedScan) -> Interior:
    return Interior.of(scan)


def _reconcile(
    scan: PreparedScan, reference: Interior, start: np.ndarray, settings: PreprocessSettings, search: bool
) -> tuple[Surveyed, _Outcome]:
    ready = reconcile(scan, reference, settings, start, search=search)
    return survey(ready.scan), _Outcome(ready.disagreement, ready.scan is not scan)
