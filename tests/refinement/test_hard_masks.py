import numpy as np
import pytest
import torch
from scipy.ndimage import distance_transform_edt

from crflayers import BilateralKernel, DenseCRF, SpatialKernel, logits_by_distance, logits_from_labels, refine
from crflayers.ops import native
from tests.helpers import all_close, close, outputs_and_gradients, random_input, scene_arrays, wide_kernels


def rough_scene(size=64):
    image, _, truth = scene_arrays(size=size)
    return image, np.roll(truth, 2, 1), truth


@pytest.mark.parametrize(("shape", "spacing"), [((70, 45), None), ((90,), None), ((9, 30, 25), (3.0, 0.7, 1.0))])
def test_logits_are_scipys_distances(shape, spacing):
    labels = (torch.rand(2, *shape) < 0.004 * 2 ** (len(shape) == 1)) * torch.randint(1, 3, (2, *shape))
    labels[:, 5] = torch.tensor([1, 2]).view(2, *[1] * (len(shape) - 1))
    logits = logits_by_distance(labels, 4, 1.5, spacing=spacing)
    for planes, image in zip(logits, labels.numpy(), strict=True):
        for label, plane in enumerate(planes):
            scaled = distance_transform_edt(image != label, spacing) / min(spacing or [1]) / 1.5
            close(plane, np.where((scaled <= 8 + 1e-6) & (image == label).any(), -scaled, -1e4), 1e-4)


def test_unknown_pixels_take_any_label_of_their_image():
    logits = logits_by_distance(torch.tensor([[0, 255, 2]]), 3, 1, ignore_index=255)
    assert logits[0].tolist() == [[0, 0, -2], [-1e4] * 3, [-2, 0, 0]]
    assert logits_by_distance(torch.tensor([[0, 0, 1]]), 1, 2).tolist() == [[[-1, -0.5, 0.5]]]


@pytest.mark.parametrize("numbers", [[4, 3, 2, 1, 0], [0, 15, 7, 200, 20], [26001, 7, 70000, 0, 300]])
def test_the_numbering_does_not_matter(numbers):
    (image, rough, truth), numbers = rough_scene(), np.array(numbers)
    plain = refine(image, rough).labels
    assert np.array_equal(refine(image, numbers[rough]).labels, numbers[plain])
    assert (plain != truth).sum() < 0.4 * (rough != truth).sum()


def test_probabilities_and_a_given_layer_have_all_the_classes():
    image, rough, _ = rough_scene()
    compact, full = (refine(image, 3 * rough, crf, probabilities=True) for crf in ("default", DenseCRF(21)))
    assert (len(compact.probabilities), len(full.probabilities)) == (3 * rough.max() + 1, 21)
    close(compact.probabilities, full.probabilities[: len(compact.probabilities)], 1e-4)


def test_a_layer_for_log_odds_takes_a_binary_mask():
    (image, rough, _), crf = rough_scene(), DenseCRF(1)
    assert np.array_equal(refine(image, rough > 0, crf).labels, refine(image, rough > 0, DenseCRF(2)).labels)
    assert crf.num_classes == 1


def test_an_explicit_confidence_is_logits_from_labels():
    image, rough, _ = rough_scene()
    logits = logits_from_labels(torch.from_numpy(3 * rough)[None], 21, 0.6)
    expected = DenseCRF(21).predict(logits, torch.from_numpy(image).permute(2, 0, 1)[None])[0]
    assert np.array_equal(refine(image, 3 * rough, confidence=0.6, num_classes=21).labels, expected)


@pytest.mark.parametrize("label", [0, 1, 9])
def test_a_mask_of_one_label_stays(label):
    assert (refine(rough_scene()[0], np.full((64, 64), label), "readme").labels == label).all()


def test_tiles_see_the_distances_of_the_whole_image():
    image, rough, _ = rough_scene(200)
    whole, tiled = (
        refine(image, rough, iterations=0, solver="mf", kernels=[SpatialKernel(1)], probabilities=True, tile_pixels=n)
        for n in (None, 70**2)
    )
    close(tiled.probabilities, whole.probabilities)


def test_instances_overlap_and_share_one_lattice(monkeypatch):
    image, rough, _ = rough_scene()
    stack = np.stack([rough > 0, rough == rough.max(), rough == 0, rough < 0])
    alone, calls, build = [refine(image, mask).labels for mask in stack], [], native.build_lattice
    monkeypatch.setattr(native, "build_lattice", lambda *arguments: calls.append(0) or build(*arguments))
    result = refine(image, stack[:, None], kind="instances", probabilities=True)
    assert len(calls) == 1
    assert (result.labels != alone).mean() < 1e-3 < (result.labels != stack).mean()
    assert np.array_equal(result.probabilities > 0.5, result.labels)


def test_per_instance_is_forward_on_each_with_gradients():
    crf, (logits, image) = DenseCRF(1, "mf", kernels=wide_kernels(), learn="all"), random_input(3)
    each = outputs_and_gradients(crf, logits, image, call=lambda x, i: torch.cat([crf(p, i) for p in x.split(1, 1)], 1))
    all_close(outputs_and_gradients(crf, logits, image, call=crf.per_instance), each)
    with pytest.raises(ValueError, match="3 classes"):
        DenseCRF(3, kernels=[BilateralKernel()]).per_instance(logits, image)
