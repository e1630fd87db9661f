"""Doubts follow harm, not rarity."""

from dataclasses import replace

import numpy as np
import pytest

from atlas.analysis.scan.acquisition import Acquisition
from atlas.analysis.scan.signs import Signs
from atlas.analysis.scan.verdict import assess, usual_signs

ACQUIRED = Acquisition(noise=0.03, blur=1, jump=1.3, slide=0.3, ripple=0.6, ghost=0.05, edge=0.6, thickness=0)
SOUND = Signs(
    correlation=0.85,
    contrast=0.95,
    unexplained=0,
    rim=0,
    asymmetry=0.1,
    deformation=2,
    distortion=0.05,
    profile=(),
    acquisition=ACQUIRED,
    is_repaired=False,
)


def signs(**values):
    own = {name: values.pop(name) for name in list(values) if hasattr(ACQUIRED, name)}
    return replace(SOUND, acquisition=replace(ACQUIRED, **own), **values)


def checks(scan, cohort):
    return [doubt.check for doubt in assess(scan, usual_signs(cohort)).doubts]


def test_a_trifle_is_no_doubt_in_a_uniform_cohort():
    assert checks(signs(unexplained=0.01, distortion=0.2, rim=0.15, size=0.25), [SOUND] * 30) == []


def test_a_second_site_is_not_accused():
    cohort = [SOUND] * 20 + [signs(edge=1.0, blur=1.5, rim=0.3)] * 8
    assert checks(cohort[-1], cohort) == []
    assert sorted(checks(cohort[-1], [SOUND] * 27 + cohort[-1:])) == ["blur", "edge", "thick_rim"]


def test_bad_scans_do_not_hide_each_other():
    cohort = [SOUND] * 4 + [signs(correlation=0.2, contrast=0.1)] * 2
    assert assess(cohort[-1], usual_signs(cohort)).poor_fit


def test_what_both_of_two_scans_show_is_no_doubt_but_what_one_shows_is():
    ghosted = signs(ghost=0.25)
    assert checks(ghosted, [ghosted] * 2) == [] and checks(ghosted, [SOUND, ghosted]) == ["ghost"]


def test_a_foreign_scan_is_not_held_to_the_cohort_s_margins():
    verdict = assess(signs(contrast=0.8, edge=1.0, size=0.5), usual_signs([SOUND] * 10))
    assert verdict.foreign and not verdict.doubts


@pytest.mark.parametrize("sign", ["correlation", "contrast", "size", "rim", "noise", "jump", "slide"])
def test_a_sign_that_is_not_a_number_is_a_doubt(sign):
    unmeasured = signs(**{sign: np.nan})
    cohort = [SOUND] * 5 + [unmeasured]
    assert len(checks(unmeasured, cohort)) == 1 and checks(SOUND, cohort) == []
