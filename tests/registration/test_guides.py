from dataclasses import replace
from itertools import combinations

import pytest

from atlas.errors import InputError
from atlas.geometry.image import Image, resample
from atlas.phantom.anatomy import DEEP_GREY
from atlas.phantom.brain import Brain
from atlas.registration.guides import channel_weights, choose_guides
from atlas.registration.register import register
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings
from benchmarks.scoring import dice
from tests.shapes import picture


def test_by_default_every_two_labels_differ_fully_in_some_map():
    labels = [3, 7, 20, 21, 22, 1040, 2001, 2035]
    groups = choose_guides({"dseg": labels}, {})["dseg"]
    assert len(groups) == 4
    assert all(any((a in g) != (b in g) for g in groups) for a, b in combinations([0, *labels], 2))


def test_partners_share_their_maps_and_maps_share_a_weight():
    guides = choose_guides({"dseg": [1, 2, 3, 4]}, {"dseg": [1, [3, 4]]}, {"dseg": {1: 2, 2: 1}})
    assert guides == {"dseg": [[1, 2], [3, 4]]}
    assert channel_weights({"T2w": 1, "dseg": 3}, guides) == (1, 1.5, 1.5)


def test_a_label_that_no_scan_has_is_refused():
    with pytest.raises(InputError, match=r"guides.dseg.*\[9\]"):
        choose_guides({"dseg": [1, 2]}, {"dseg": [9]})


def test_a_guide_aligns_a_structure_that_the_images_do_not_show():
    scans = []
    for seed in range(2):
        image, labels = picture(Brain(30, 1.0, seed), 2.0)
        blank = PreparedScan.of(Image((image.data > 0.1).float(), image.grid))
        scans.append(replace(blank, labels={"dseg": labels}))

    def overlap(guides, weights):
        found = register(*(replace(s, guides=guides) for s in scans), Settings(), weights=weights)
        ours, theirs = (s.labels["dseg"] for s in scans)
        return dice(
            ours.numpy() == DEEP_GREY,
            resample(theirs, ours.grid, found.forward(), "nearest").numpy() == DEEP_GREY,
        )

    assert overlap({"dseg": [[DEEP_GREY]]}, (1, 1)) > max(0.88, overlap({}, (1,)) + 0.04)
