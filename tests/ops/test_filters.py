import math

import numpy as np
import pytest
import torch
from scipy import ndimage

from crflayers import gaussian_filter, permutohedral_filter, project_simplex, use_backend
from crflayers.ops import exact_filter
from crflayers.ops.filters import NORMALIZATIONS, apply_filters, grid_filter, lattice_filter
from tests.helpers import close


@pytest.fixture(params=["torch", "native"], autouse=True)
def backend(request):
    with use_backend(request.param):
        yield


@pytest.mark.parametrize(("dims", "bound"), [(1, 0.01), (2, 0.02), (5, 0.08), (20, 0.1)])
def test_lattice_approximates_the_gaussian(dims, bound):
    features = torch.randn(1, dims, 1500) * 3 / dims**0.75
    values = (torch.randn(3, dims) @ features / 2).sigmoid()
    found, exact = (f(values, features, normalization="row") for f in (permutohedral_filter, exact_filter))
    assert (found - exact).norm() < bound * exact.norm()
    assert (found - exact).norm() < 0.7 * (values - exact).norm()


def test_the_adjoint_is_exact_though_the_lattice_is_not_symmetric():
    lattice = [lattice_filter(torch.randn(1, 4, 60), normalization="row")]
    forward, adjoint = (apply_filters(torch.eye(60)[None], lattice, transposed=t)[0] for t in (False, True))
    close(adjoint, forward.T, 1e-6)
    close(forward.sum(1), torch.ones(60))
    raw = permutohedral_filter(torch.eye(60)[None], torch.randn(1, 4, 60), normalization="none")[0]
    assert (raw - raw.T).abs().max() > 1e-3


@pytest.mark.parametrize("normalization", NORMALIZATIONS)
def test_gradients_match_finite_differences(normalization):
    values, features = (torch.randn(2, c, 3, 3, dtype=torch.double, requires_grad=True) for c in (2, 3))
    sigma, options = (
        torch.tensor([1.0, 0.7], dtype=torch.double, requires_grad=True),
        {"normalization": normalization, "mask": torch.rand(2, 3, 3) > 0.2},
    )
    assert torch.autograd.gradcheck(
        lambda v, f: permutohedral_filter(v, f, **options), (values, features), fast_mode=True
    )
    assert torch.autograd.gradcheck(lambda v, s: gaussian_filter(v, s, **options), (values, sigma), fast_mode=True)


@pytest.mark.parametrize(
    ("shape", "sigma"), [((300,), [7.0]), ((9, 70), [3.0, 0.6]), ((6, 7, 8), [1.0, 0.1, 2.0]), ((1, 1), [2.0, 2.0])]
)
def test_separable_filter_equals_scipys(shape, sigma):
    values = torch.randn(2, 3, *shape)
    blurred, totals = (
        ndimage.gaussian_filter(v.double().numpy(), [0, 0, *sigma], mode="constant")
        for v in (values, torch.ones_like(values))
    )
    close(gaussian_filter(values, sigma, normalization="row"), blurred / totals)
    positions = torch.from_numpy(np.indices(shape)).float().movedim(0, -1).div(torch.tensor(sigma)).movedim(-1, 0)
    close(gaussian_filter(values, sigma), exact_filter(values, positions.expand(2, *positions.shape)), 1e-3)


def test_keys_far_beyond_sixteen_bits_do_not_wrap():
    cluster, values = torch.randn(1, 6, 40).mul(8).round() / 16, torch.rand(1, 2, 120)
    features = torch.cat([cluster, cluster + 65536, cluster - 500_000], -1)
    apart = torch.cat(
        [permutohedral_filter(v, f) for v, f in zip(values.split(40, -1), features.split(40, -1), strict=True)], -1
    )
    close(permutohedral_filter(values, features), apart)


def test_masked_points_send_and_receive_nothing():
    values, features, mask = torch.randn(1, 2, 50), torch.randn(1, 3, 50), torch.arange(50)[None] < 30
    found = permutohedral_filter(values.where(mask, math.nan), features.where(mask, math.inf), mask=mask)
    close(found[..., :30], permutohedral_filter(values[..., :30], features[..., :30]))
    assert not found[..., 30:].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: permutohedral_filter(v, v * 1e10), "larger bandwidth"),
        (lambda v: permutohedral_filter(v, torch.ones(1, 65, 4)), "1 to 64 features"),
        (lambda v: permutohedral_filter(v, v[..., :3]), r"\(1, 2, 4\).*\(1, 2, 3\)"),
        (lambda v: permutohedral_filter(v, v, normalization="both"), "normalization"),
        (lambda v: gaussian_filter(v, 0), "positive"),
        (lambda v: gaussian_filter(v, [1, 2]), "1 axes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(1, 2, 4))


@pytest.mark.parametrize("labels", [1, 2, 21, 1000])
@pytest.mark.parametrize("scale", [0.01, 1, 1e6])
def test_projection_meets_its_optimality_conditions(labels, scale):
    scores = torch.randn(4, labels, 9) * scale
    p = project_simplex(scores, 1)
    close(p.sum(1), torch.ones(4, 9))
    residual = scores.double() - scores.amax(1, keepdim=True) - p
    assert p.min() >= 0
    assert (residual.amax(1, keepdim=True) - residual)[p > 0].max() < 1e-5


def test_projection_gradient_and_non_finite_scores():
    assert torch.autograd.gradcheck(project_simplex, torch.randn(5, 6, dtype=torch.double, requires_grad=True))
    p = project_simplex(torch.tensor([[0, -math.inf, 0.5], [math.nan, 0, 9], [math.inf, 0, 0], [-math.inf] * 3]))
    close(p[0], [0.25, 0, 0.75])
    assert p[1:].isnan().all()


@pytest.mark.parametrize("gain", [0.0, -0.6, 2.5])
def test_the_gradient_of_a_field_at_any_gain(gain):
    """The backward pass moves the gain into the activation's adjoint, and out of the mixes."""
    grid = grid_filter(1, [6], torch.ones(1).double())
    leaves = *torch.randn(2, 1, 6, 3).double(), torch.rand(3).double(), torch.tensor(gain).double()
    assert torch.autograd.gradcheck(
        lambda x, base, mix, gain: apply_filters(x, [grid.mixed_by(mix)], base=base, gain=gain, activation=1),
        [leaf.clone().requires_grad_() for leaf in leaves],
    )
