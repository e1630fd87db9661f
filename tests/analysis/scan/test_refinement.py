import numpy as np
import pytest
import torch
from scipy import ndimage

from atlas.analysis.scan.refinement import Evidence, choose_strength, refine, with_carried_volumes
from atlas.groupwise.template import Patch, most_likely
from atlas.phantom.anatomy import CEREBELLUM, VENTRICLES
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render
from benchmarks.scoring import dice


@pytest.fixture(scope="module")
def case():
    """A shaded, noisy scan, and its own labels blurred and shifted by a voxel, as a poor prior."""
    brain = Brain(30)
    scan = render(brain, grid_around(brain, (1.4, 1.5, 1.7)), bias=0.2, noise=0.03)
    prior = {
        value: Patch((0, 0, 0), np.roll(ndimage.gaussian_filter(np.float32(scan.labels == value), 1), 1, 1))
        for value in np.unique(scan.labels)[1:].tolist()
    }
    values = torch.tensor(scan.images["T2w"] / scan.images["T2w"][scan.mask].mean()).float()
    evidence = Evidence(values, torch.ones_like(values), torch.ones_like(values), scan.grid)
    return scan.labels, prior, sum(patch.values for patch in prior.values()), evidence


@pytest.mark.parametrize("strength", [0.5, 1, 2, 3])
def test_labels_move_to_the_scan_s_edges_and_stay_probabilities(case, strength):
    truth, prior, brain, evidence = case
    before = {value: patch.values.copy() for value, patch in prior.items()}
    refined = refine(prior, brain, evidence, strength)
    assert (
        dice(most_likely(refined, truth.shape), truth) > dice(most_likely(prior, truth.shape), truth) + 0.03
    )
    np.testing.assert_allclose(sum(patch.dense(truth.shape) for patch in refined.values()), brain, atol=1e-4)
    assert all(np.array_equal(prior[value].values, before[value]) for value in prior)


@pytest.mark.parametrize("tissue", [VENTRICLES, CEREBELLUM])
def test_only_a_prior_that_gives_way_finds_a_structure_far_larger_than_the_atlas_s(case, tissue):
    truth, carried, _, evidence = case
    inside = truth == tissue
    depth, nearest = ndimage.distance_transform_edt(inside, return_indices=True)
    around = truth[tuple(nearest)]
    shrunk = np.where((depth <= 2) & (around > 0), around, truth)
    prior = {v: Patch((0, 0, 0), ndimage.gaussian_filter(np.float32(shrunk == v), 1)) for v in carried}
    brain = sum(patch.values for patch in prior.values())
    firm, giving = (most_likely(refine(prior, brain, evidence, s), truth.shape) == tissue for s in (2, 3))
    assert firm.sum() < 0.7 * inside.sum()
    assert dice(giving, inside) > 0.8


def test_labels_can_follow_the_edges_and_keep_their_volumes(case):
    truth, prior, brain, evidence = case
    held = with_carried_volumes(refine(prior, brain, evidence, 0.5), prior, truth.shape)
    assert dice(most_likely(held, truth.shape), truth) > dice(most_likely(prior, truth.shape), truth) + 0.03
    assert [p.values.sum() for p in held.values()] == pytest.approx(
        [p.values.sum() for p in prior.values()], rel=0.02
    )


def test_unknown_voxels_keep_the_prior_and_sway_nothing(case):
    _, prior, brain, evidence = case
    known, results = torch.ones_like(evidence.known), []
    known[20:30, 20:30, 15:25] = 0
    for value in (0.0, 50.0):
        hidden = Evidence(evidence.values.where(known > 0, value), known, evidence.outside, evidence.grid)
        results.append(refine(prior, brain, hidden, 1)[3].values)
    np.testing.assert_allclose(*results, atol=1e-5)
    np.testing.assert_allclose(results[0][known == 0], prior[3].values[known == 0], atol=1e-4)


def test_the_strength_is_the_default_unless_the_cohort_s_scans_speak_against_it():
    assert choose_strength([0.90, 0.915, 0.912], labels=8) == 2
    assert choose_strength([0.90, 0.93, 0.91], labels=8) == 1
    assert choose_strength([0.918, 0.913, 0.901], labels=40) == 0
