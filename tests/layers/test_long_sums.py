"""Sums over the pixels of a crop of the recipes' size, against float64. A flat image sends all to a few vertices."""

import pytest
import torch
from torch.nn.functional import cross_entropy

from crflayers import (
    BilateralKernel,
    DenseCRF,
    DenseCRFLoss,
    SpatialKernel,
    energies,
    permutohedral_filter,
    use_backend,
)
from tests.helpers import close

SIDE = 769
FLAT = torch.zeros(1, 3, SIDE, SIDE, dtype=torch.uint8)


def assert_as_in_float64(compute):
    expected = compute(torch.float64)
    for backend in ("native", "torch"):
        with use_backend(backend):
            for found, right in zip(compute(torch.float32), expected, strict=True):
                close(found / right.abs().max(), right / right.abs().max(), 2e-4)


@pytest.fixture
def target():
    return (torch.rand(1, SIDE, SIDE) > 0.4).long()


def logits_for(target, dtype):
    return 0.6 * torch.stack([1 - target, target], 1).to(dtype)


def test_a_filter_without_normalisation():
    values = torch.full((1, 1, SIDE, SIDE), 0.3)
    assert_as_in_float64(lambda dtype: [permutohedral_filter(values.to(dtype), FLAT.to(dtype), normalization="none")])


def test_the_energies_and_the_loss(target):
    def compute(dtype):
        solution = DenseCRF(2, "mf", 0).infer(logits_for(target, dtype), FLAT)
        return solution.energy, solution.free_energy, DenseCRFLoss()(logits_for(target, dtype), FLAT)

    assert_as_in_float64(compute)


def test_the_gradient_with_kept_areas(target):
    def compute(dtype):
        crf = DenseCRF(2, "mf", 2, [SpatialKernel(3, 1)], keep_areas=True, dtype=dtype)
        loss = cross_entropy(crf(logits_for(target, dtype)), target, reduction="none").double().mean()
        return torch.autograd.grad(loss, crf.kernels[0].weight)

    assert_as_in_float64(compute)


def test_the_gradients_of_weights_and_terms(target):
    def compute(dtype):
        terms = [energies.AreaPrior([0.1, 0.1], [0.2, 0.2]), energies.CoOccurrence(1 - torch.eye(2))]
        kernels = [BilateralKernel(80, 13, 1), SpatialKernel(1, 1)]
        crf = DenseCRF(2, "mf", 1, kernels, compatibility="full", terms=terms, dtype=dtype)
        loss = cross_entropy(crf(logits_for(target, dtype), FLAT), target, reduction="none").double().mean()
        return torch.autograd.grad(loss, [parameter for parameter in crf.parameters() if parameter.requires_grad])

    assert_as_in_float64(compute)
