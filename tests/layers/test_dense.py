import math
import warnings

import numpy as np
import pytest
import torch

from crflayers import (
    BilateralKernel,
    DenseCRF,
    FeatureKernel,
    SpatialKernel,
    logits_from_labels,
    permutohedral_filter,
    project_simplex,
)
from crflayers.layers.dense import shortcuts
from crflayers.layers.dense.image_range import IMAGENET_MEAN, IMAGENET_STD
from crflayers.ops import exact_filter
from tests.helpers import (
    DENSE_SOLVERS,
    close,
    gradcheck_module,
    labellings,
    outputs_and_gradients,
    random_input,
    scene,
    wide_kernels,
)

BOTH_PATHS = pytest.mark.parametrize("shape", [(6, 7), (64, 70)])


def grid(*shape):
    return torch.from_numpy(np.indices(shape)).float()[None]


@pytest.mark.parametrize("solver", ["mf", "efw", "l2fw"])
def test_updates_equal_the_papers_formulas(solver):
    logits, image = random_input(4, batch=1)
    kernels = [SpatialKernel(2, [1, 2, 3, 4]), FeatureKernel(0.5, 1.5)]
    crf = DenseCRF(4, solver, 3, kernels, compatibility="full", compatibility_noise=0.3)
    affinity, weights = (crf.compatibility.affinity + crf.compatibility.affinity.T) / 2, torch.arange(1.0, 5)
    x = start = logits.softmax(1)
    for _ in range(3):
        near = torch.einsum(
            "bshw,st->bthw", exact_filter(x, grid(5, 6) / 2), affinity * (weights[:, None] + weights) / 2
        )
        scores = logits + near + 1.5 * torch.einsum("bshw,st->bthw", permutohedral_filter(x, image / 0.5), affinity)
        x = project_simplex(scores, 1) if solver == "l2fw" else (scores / (0.7 if solver == "efw" else 1)).softmax(1)
    close(crf(logits, image).exp(), (x + start) / 2 if solver == "l2fw" else x, 1e-4)
    close(crf.infer(logits, image).marginals, x, 1e-4)


def test_energies_against_enumeration():
    logits, states = torch.randn(1, 2, 2, 3), labellings(6, 2)
    kernel = exact_filter(torch.eye(6).view(1, 6, 2, 3), grid(2, 3) / 1.5).view(6, 6)
    same = states[:, :, None] == states[:, None]
    energies = -logits.log_softmax(1).view(2, 6)[states, torch.arange(6)].sum(1) - 0.5 * 2 * (kernel * same).sum((1, 2))
    solution = DenseCRF(2, "mf", 20, [SpatialKernel(1.5, 2)]).infer(logits)
    close(solution.energy, energies[(states == solution.labels.flatten()).all(1)])
    assert -solution.free_energy <= (-energies).logsumexp(0) < 1.5 - solution.free_energy


@pytest.mark.parametrize("solver", DENSE_SOLVERS)
def test_gradcheck_for_logits_image_and_every_parameter(solver):
    crf = DenseCRF(3, solver, 2, wide_kernels(), compatibility="full", compatibility_noise=0.4, learn="all")
    assert gradcheck_module(crf, *random_input(3, (3, 3), batch=1))


def test_full_gradcheck_with_mask_diagonal_and_per_class_weights():
    kernels = [BilateralKernel([3, 4], [90, 120], [1, 2]), SpatialKernel([1, 0.7], [2, 1])]
    crf = DenseCRF(2, "efw", 2, kernels, compatibility="diagonal", learn="all")
    assert gradcheck_module(
        crf, *random_input(2, (2, 3), 1, 2), fast=False, mask=torch.tensor([[[1, 1, 0], [1, 1, 1]]])
    )


@pytest.mark.parametrize("solver", DENSE_SOLVERS)
def test_every_solver_keeps_impossible_labels_and_ignores_padding(solver, device):
    crf, (logits, image) = DenseCRF(3, solver, 3, wide_kernels()).to(device), random_input(device=device)
    logits[:, 0, :2] = -math.inf
    mask = torch.ones(2, 5, 6, dtype=torch.bool, device=device)
    mask[0, 3:], mask[0, :, 4:] = False, False
    poisoned = outputs_and_gradients(crf, logits.where(mask[:, None], math.nan), image, mask)
    assert not any(result.isnan().any() for result in poisoned)
    output, *gradients = outputs_and_gradients(crf, logits, image.where(mask[:, None], math.nan), mask)
    assert torch.equal(output.isfinite(), logits.isfinite())
    assert all(gradient.isfinite().all() for gradient in gradients)
    close(output.exp().sum(1), torch.ones(2, 5, 6))
    close(output[:1, :, :3, :4].exp(), crf(logits[:1, :, :3, :4], image[:1, :, :3, :4]).exp(), 1e-3)
    close(output[1:].exp(), crf(logits[1:], image[1:]).exp(), 1e-3)
    close(output[0, :, 3:], logits[0, :, 3:].log_softmax(0))
    close(
        crf.infer(logits, image, mask).energy[:1], crf.infer(logits[:1, :, :3, :4], image[:1, :, :3, :4]).energy, 1e-3
    )


@pytest.mark.parametrize("solver", ["mf", "efw", "l2fw", "prox_adam"])
def test_defaults_help(solver):
    logits, image, truth = scene()
    assert (DenseCRF(5, solver)(logits, image).argmax(1) != truth).sum() < 0.7 * (logits.argmax(1) != truth).sum()


@pytest.mark.parametrize("solver", ["mf", "l2fw", "prox_adam"])
@pytest.mark.parametrize("skip", [False, True])
def test_image_by_image_equals_the_whole_batch(solver, skip, monkeypatch):
    (logits, image), mask = random_input(7, (66, 65)), torch.rand(2, 66, 65) > 0.1
    logits[0, 1], logits[1, 2] = -math.inf, -1e30
    crf = DenseCRF(7, solver, skip=skip)
    with torch.no_grad():
        fast = crf(logits, image, mask)
    monkeypatch.setattr(shortcuts, "MIN_POINTS", math.inf)
    close(fast.exp(), crf(logits, image, mask).exp(), 1e-4)
    assert torch.equal(fast.isfinite(), logits.isfinite())


@BOTH_PATHS
@pytest.mark.parametrize("solver", ["mf", "l2fw"])
def test_huge_logits_stay_finite_and_keep_their_gradient(shape, solver):
    logits, image = random_input(3, shape)
    logits, crf = (1000 * logits).requires_grad_(), DenseCRF(3, solver)
    output = crf(logits, image)
    assert output.isfinite().all()
    assert output.min() < -1000
    torch.nn.functional.cross_entropy(output, logits.argmin(1), reduction="sum").backward()
    assert logits.grad.gather(1, logits.argmin(1, keepdim=True)).median() == -1


@BOTH_PATHS
@pytest.mark.parametrize("solver", ["mf", "l2fw", "prox_adam", "fw"])
@pytest.mark.parametrize("fault", ["nan", "inf", "all -inf", "nan image", "inf image"])
@pytest.mark.parametrize("recording", [False, True])
def test_a_non_finite_pixel_is_nan_and_reaches_no_other(shape, solver, fault, recording):
    logits, image = random_input(12, shape)
    logits[:, 0] += 20
    (image if "image" in fault else logits)[0, slice(None) if "all" in fault else 2, 1, 1] = float(
        fault.replace("all ", "").split()[0]
    )
    with torch.set_grad_enabled(recording):
        crf = DenseCRF(12, solver, 2)
        output = crf(logits, image)
    assert output[0, :, 1, 1].isnan().all()
    assert (~output.isfinite()).sum() == 12
    assert (crf.predict(logits, image) == -1).nonzero().tolist() == [[0, 1, 1]]
    if recording:  # a gradient scaler must see it
        torch.nn.functional.cross_entropy(output, torch.ones(2, *shape, dtype=torch.long)).backward()
        assert solver == "fw" or crf.kernels[0].weight.grad.isnan()
    elif shape == (6, 7):
        solution = crf.infer(logits, image)
        assert (solution.marginals.isnan().sum(), solution.energy.isnan().tolist()) == (12, [True, False])


@pytest.mark.parametrize(
    ("classes", "shape", "batch", "channels"),
    [
        (1, (4, 5), 2, 3),
        (2, (1, 1), 1, 1),
        (150, (1, 9), 1, 4),
        (1000, (3, 3), 1, 16),
        (3, (4, 4), 0, 3),
        (3, (3, 4, 5), 2, 1),
        (3, (40,), 1, 2),
    ],
)
def test_any_class_count_size_and_number_of_channels(classes, shape, batch, channels, device):
    logits, image = random_input(classes, shape, batch, channels, device=device)
    crf = DenseCRF(classes).to(device)
    output = crf(logits.requires_grad_(), image)
    output.sum().backward()
    assert output.shape == logits.grad.shape == logits.shape
    close(output.exp(), crf(logits.double(), image.double()).exp(), 1e-3)
    assert crf.infer(logits, image).labels.shape == (batch, *shape)


def test_one_channel_is_foreground_against_background():
    logits, image = random_input(1)
    both = DenseCRF(2)(torch.cat([0 * logits, logits], 1), image)
    close(DenseCRF(1)(logits, image), both[:, 1:] - both[:, :1])


def test_spacing_and_per_axis_bandwidths_mean_the_same():
    logits, image = random_input(3, (4, 5, 6), channels=2)
    in_voxels = DenseCRF(3, kernels=[BilateralKernel([1, 4, 8], [50, 90]), SpatialKernel([0.5, 2, 4])])
    in_millimetres = DenseCRF(3, kernels=[BilateralKernel(4, [50, 90]), SpatialKernel(2)])
    close(in_millimetres(logits, image, spacing=(4, 1, 0.5)), in_voxels(logits, image))


def test_point_clouds_do_not_depend_on_the_order_of_the_points():
    (logits, points), order = random_input(4, (200,)), torch.randperm(200)
    crf = DenseCRF(4, "mf", kernels=[FeatureKernel(0.2, 3)])
    close(crf(logits[..., order], points[..., order]), crf(logits, points)[..., order], 1e-4)


def test_every_image_scale_gives_the_same_result():
    logits, image, _ = scene(size=40)
    image[..., :9, :9] = 0
    mean, std = (torch.tensor(values).view(3, 1, 1) for values in (IMAGENET_MEAN, IMAGENET_STD))
    forms = [
        (None, image / 255),
        (255, image.float()),
        ("imagenet", (image / 255 - mean) / std),
        ((-1, 1), image / 127.5 - 1),
        (None, (image.int() * 257).to(torch.uint16)),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for image_range, form in forms:
            close(DenseCRF(5, image_range=image_range)(logits, form), DenseCRF(5)(logits, image))


@pytest.mark.parametrize(("image_range", "scale"), [(None, 255), (255, 1), ("imagenet", 255)])
def test_a_gross_mismatch_of_scale_warns_once(image_range, scale):
    crf, (logits, image) = DenseCRF(3, image_range=image_range), random_input()
    with pytest.warns(UserWarning, match="image_range") as seen:
        crf(logits, image * scale), crf(logits, image * scale)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("logits", "image", "hint"),
    [
        ((2, 5, 9, 8), (2, 3, 8, 9), "height and width"),
        ((2, 8, 9, 5), (2, 3, 8, 9), "classes look last"),
        ((2, 5, 8, 9), (2, 8, 9, 3), "channels look last"),
        ((2, 8, 9), (2, 3, 8, 9), "label map"),
        ((2, 3, 8, 9), (2, 5, 8, 9), "swapped"),
        ((2, 5, 4, 4), (2, 3, 8, 9), "F.interpolate"),
        ((5, 8, 9), (3, 8, 9), "batch axis"),
        ((2, 4, 8, 9), (2, 3, 8, 9), "5 classes"),
        ((2, 5, 8, 9), (2, 8, 9), "channel axis"),
        ((2, 5, 8, 9), (1, 3, 8, 9), "batch sizes"),
    ],
)
def test_wrong_shapes_name_both_and_the_likely_mistake(logits, image, hint):
    with pytest.raises(ValueError, match=hint) as error:
        DenseCRF(5)(torch.zeros(logits), torch.zeros(image))
    assert str(logits) in str(error.value)
    assert str(image) in str(error.value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SpatialKernel(0), "sigma must be a positive"),
        (lambda: BilateralKernel(sigma_color=-1), "sigma_color"),
        (lambda: DenseCRF(3, kernels=[BilateralKernel(5, 1e-8)])(*random_input()), "larger bandwidth"),
        (lambda: DenseCRF(3, "dc_ev"), "explicit pairwise matrix"),
        (lambda: DenseCRF(3, "sweep"), "one node at a time"),
        (lambda: DenseCRF(3, "meanfield"), "choose from mf"),
        (lambda: DenseCRF(3, {"name": "mf", "lam": 1}), "no option 'lam'"),
        (lambda: DenseCRF(3, learn="sigmas"), "bandwidths"),
        (lambda: DenseCRF(3, kernels=[SpatialKernel(1, [1, 2])]), "2 weights"),
        (lambda: DenseCRF(3)(random_input()[0]), "needs an image"),
        (lambda: DenseCRF(3)(*random_input(), torch.ones(2, 6, 5)), "mask has shape"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_vanishing_spatial_bandwidth_leaves_only_the_self_term():
    logits = torch.randn(1, 3, 4, 4)
    close(DenseCRF(3, "mf", 1, [SpatialKernel(1e-8, 2)])(logits), (logits + 2 * logits.softmax(1)).log_softmax(1))


@pytest.mark.parametrize(
    ("learn", "part"),
    [
        ("weights", ".weight"),
        ("compatibility", "affinity"),
        ("bandwidths", "sigma"),
        ("regularization", "regularizer"),
        ("steps", "rule"),
    ],
)
def test_each_group_learns_alone(learn, part):
    crf = DenseCRF(3, "efw", kernels=wide_kernels(), compatibility="full", learn=learn)
    crf(*random_input()).sum().backward()
    moved = [name for name, p in crf.named_parameters() if p.grad is not None and p.grad.any()]
    assert moved == [name for name, p in crf.named_parameters() if p.requires_grad] != []
    assert all(part in name for name in moved)


def test_logits_from_labels():
    probabilities = logits_from_labels(torch.tensor([[0, 2, 255]]), 3, 0.8, ignore_index=255).exp()
    close(probabilities[0].T, [[0.8, 0.1, 0.1], [0.1, 0.1, 0.8], [1 / 3] * 3])
    close(logits_from_labels(torch.tensor([[False, True]]), 1, 0.9).sigmoid(), [[[0.1, 0.9]]])
    with pytest.raises(ValueError, match="ignore index"):
        logits_from_labels(torch.tensor([[0, 255]]), 3)
