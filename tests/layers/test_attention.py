"""The attention kernel, against a twin that writes out the matrix between all pixels."""

import math

import pytest
import torch
from torch.nn.functional import cosine_similarity, interpolate

from crflayers import AttentionKernel, DenseCRF, DenseCRFLoss, Kernel, SpatialKernel
from crflayers.layers.dense import layer as dense
from crflayers.ops import attention, native
from tests.helpers import (
    DENSE_SOLVERS,
    all_close,
    close,
    gradcheck_module,
    outputs_and_gradients,
    random_input,
    wide_kernels,
)
from tests.layers.test_operators import Matrix
from tests.layers.test_shortcuts import crowded_scene


def matrix_of(kernel, features, shape, mask, spacing=1):
    grid, like = features.shape[2:], features
    mode = ["linear", "bilinear", "trilinear"][len(grid) - 1]
    enlarge = interpolate(torch.eye(grid.numel()).to(like).view(1, -1, *grid), tuple(shape), mode=mode)[0].flatten(1).T
    rows = features.flatten(2).mT
    rows = rows if kernel.projection is None else kernel.projection(rows)
    likeness = (cosine_similarity(rows[:, :, None], rows[:, None], dim=-1) / kernel.temperature(like)).exp()
    if kernel.sigma_space is not None:
        axes = [torch.arange(n).to(like) * size / n for n, size in zip(grid, shape, strict=True)]
        places = torch.cartesian_prod(*axes).view(grid.numel(), -1) * spacing / kernel.sigma_space(like)
        likeness = likeness * (-0.5 * (places[:, None] - places).square().sum(-1)).exp()
    heard = likeness @ enlarge.T * (1 if mask is None else mask[:, None])
    return enlarge @ (heard / heard.sum(-1, keepdim=True))


class Twin(Kernel):
    needs_features = True

    def __init__(self, kernel):
        super().__init__()
        self.weight, self.kernel = kernel.weight, kernel

    def build(self, guide):
        operator = Matrix(
            matrix_of(
                self.kernel, guide.features, guide.shape, guide.mask, guide.spacing if guide.spacing is not None else 1
            )
        )
        operator.spectrum = lambda: (0.0, 1.0)
        return operator


def learned():
    return AttentionKernel(0.4, 2, channels=5, project=3, sigma_space=4)


def both(solver, **options):
    kernel, others = learned(), wide_kernels()
    return [DenseCRF(3, solver, 2, [*others, k], learn="all", **options).double() for k in (kernel, Twin(kernel))]


def inputs_of(shape=(5, 6), grid=(2, 3), classes=3):
    mask = torch.rand(2, *shape) > 0.2
    mask[0, ..., -3:] = False  # so a patch has no real pixel
    return *random_input(classes, shape, dtype=torch.float64), torch.randn(2, 5, *grid).double(), mask


def results(module, inputs, call=None, **options):
    return outputs_and_gradients(
        module, *inputs, call=lambda x, y, f, m: (call or module)(x, y, m, features=f, **options)
    )


@pytest.mark.parametrize("solver", DENSE_SOLVERS)
def test_outputs_gradients_and_energies_are_the_twins(solver):
    (logits, image, features, mask) = inputs = inputs_of()
    ours, twin = both(solver)
    all_close(results(ours, inputs), results(twin, inputs), 1e-7)
    close(*(crf.infer(logits, image, mask, features=features).free_energy for crf in (ours, twin)), 1e-7)


@pytest.mark.parametrize(("shape", "grid"), [((11,), (4,)), ((3, 5, 7), (2, 2, 3)), ((4, 7), (4, 2)), ((5, 6), (1, 1))])
@pytest.mark.parametrize("block", [attention.BLOCK, 15])
def test_any_grid_in_blocks_too_with_spacing_and_kept_areas(shape, grid, block, monkeypatch):
    monkeypatch.setattr(attention, "BLOCK", block)
    inputs, spacing = inputs_of(shape, grid), (2, 1, 0.5)[: len(shape)]
    all_close(*(results(crf, inputs, spacing=spacing) for crf in both("prox_adam", keep_areas=True)), 1e-6)


@pytest.mark.parametrize("block", [attention.BLOCK, 15])
def test_the_operator_is_what_it_states(block, monkeypatch):
    monkeypatch.setattr(attention, "BLOCK", block)
    logits, image, features, mask = inputs_of()
    crf = DenseCRF(3, kernels=[learned()]).double()
    operator = crf.kernels[0].build(crf._prepare(logits, image, mask, None, None, features)[1])
    identity = torch.eye(30).double().expand(2, -1, -1)
    matrix, (low, high) = operator.apply(identity), operator.spectrum()
    close(operator.adjoint(identity), matrix.mT, 1e-12)
    close(matrix.sum(-1), operator.row_sum() * mask.flatten(1).double(), 1e-12)
    values = torch.linalg.eigvals(matrix).real
    assert matrix.min() >= 0 and low - 1e-9 < values.min() and values.max() < high + 1e-9


def test_finite_differences_for_features_and_every_parameter():
    class Positional(torch.nn.Sequential):
        def forward(self, logits, features):
            return self[0](logits, features=features)

    crf = DenseCRF(3, "mf", 2, [learned()], compatibility="full", compatibility_noise=0.3, learn="all")
    assert sum(p.requires_grad for p in crf.kernels[0].parameters()) == 4
    assert gradcheck_module(Positional(crf), torch.randn(1, 3, 3, 4), torch.randn(1, 5, 2, 2), fast=False)


@pytest.mark.parametrize("solver", ["pgd", "fw", {"name": "l2fw", "step": "line_search"}], ids=str)
def test_a_line_search_never_raises_the_objective(solver):
    logits, _, features, mask = inputs_of()
    trace = (
        DenseCRF(3, solver, 8, [AttentionKernel(0.3, 6)]).infer(logits, None, mask, features=features, trace=True).trace
    )
    assert (trace.objective.diff(dim=0) <= 1e-9).all() and (trace.objective[-1] < trace.objective[0]).all()


def test_instances_labels_upsampling_and_the_loss():
    (logits, image, features, mask) = inputs = inputs_of()
    crf = DenseCRF(1, kernels=[learned()], upsample="bilinear").double()
    small = logits[..., ::2, ::2]
    alone = [crf(one, image, mask, features=features) for one in small.split(1, 1)]
    close(crf.per_instance(small, image, mask, features=features), torch.cat(alone, 1))
    assert torch.equal(crf.predict(small[:, :1], image, mask, features=features), (alone[0][:, 0] > 0).long())
    kernel = learned().double()
    ours, twin = (DenseCRFLoss([k]) for k in (kernel, Twin(kernel)))
    all_close(
        *(
            results(loss, inputs, lambda x, y, m, features, f=loss: f(x, None, m, features=features) + 0 * y.sum())
            for loss in (ours, twin)
        )
    )
    smooth = interpolate(logits, (40, 48), mode="bilinear")
    close(DenseCRFLoss([kernel], downscale=2)(smooth, features=features), ours(smooth, features=features), 0.01)


@pytest.mark.parametrize(("solver", "tolerance"), [("l2fw", 1e-6), ("mf", 5e-4)])
@torch.no_grad()
def test_the_other_kernels_keep_their_fast_path(solver, tolerance, monkeypatch):
    (logits, image), features, seen = crowded_scene(), torch.randn(1, 8, 7, 7), []
    full = DenseCRF.from_preset("features", 21, solver=solver, shortcuts=False)(logits, image, features=features)
    message = native.message
    monkeypatch.setattr(native, "message", lambda m: seen.append(m) or message(m))
    short = DenseCRF.from_preset("features", 21, solver=solver)(logits, image, features=features)
    assert [m.values.shape[2] < 21 for m in seen if m.lattice and m.grid] == [True] * 5
    assert (short.exp() - full.exp()).abs().sum(1).mean() < tolerance
    assert (short.exp() - DenseCRF(21, solver)(logits, image).exp()).abs().max() > 0.1


@torch.no_grad()
def test_it_mends_a_part_that_looks_like_another_far_away():
    features, logits = torch.zeros(1, 2, 4, 12), torch.zeros(1, 1, 32, 96) - 3
    features[:, 0], features[:, :, :, :4], features[:, :, :, 10:] = 1, *[torch.tensor([0.0, 1])[:, None, None]] * 2
    logits[..., :32], logits[..., 80:] = 4, -0.5
    labels = DenseCRF(1, kernels=[AttentionKernel()]).predict(logits, features=features)
    assert labels[..., 84:].all() and not labels[..., 36:76].any()


def test_no_tensor_is_quadratic_in_many_patches(monkeypatch):
    monkeypatch.setattr(attention, "BLOCK", 4000)
    sizes, features = [], torch.randn(1, 4, 20, 20, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.untyped_storage().nbytes()) or x, lambda x: x
    ):
        output = DenseCRF(2, "mf", 2, [AttentionKernel()])(torch.randn(1, 2, 20, 20), features=features)
    output[:, 0].sum().backward()
    assert max(sizes) <= 4 * 4000 and features.grad.abs().sum() > 0


def test_autocast_and_half_precision_features_keep_their_precision():
    crf, (logits, image, features, mask) = DenseCRF(3, "mf", 2, [learned()]), inputs_of()
    logits, features = logits.float(), features.bfloat16()
    expected = crf(logits, image, mask, features=features.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(crf(logits, image, mask, features=features), expected)


def test_compile_fullgraph_with_changing_sizes():
    torch._dynamo.reset()
    crf = DenseCRF(3, "mf", 1, [SpatialKernel(), learned()]).double()
    compiled = torch.compile(crf, fullgraph=True, dynamic=True, backend="aot_eager")
    for index, sizes in enumerate([((11, 13), (4, 7)), ((9, 14), (6, 4))]):
        logits, _, features, mask = inputs_of(*sizes)
        with torch.compiler.set_stance("fail_on_recompile" if index else "default"):
            found = [
                outputs_and_gradients(crf, logits, features, call=lambda x, y, f=f, m=mask: f(x, None, m, features=y))
                for f in (compiled, crf)
            ]
        all_close(*found, 1e-6)


def test_it_reads_nothing_on_the_host_and_takes_a_batch_in_parts(monkeypatch):
    crf, inputs = both("l2fw")[0], inputs_of()
    expected = results(crf, inputs)
    monkeypatch.setattr(dense, "images_at_once", lambda logits: 1)
    all_close(results(crf, inputs), expected)
    assert all(result.is_meta for result in results(crf.to("meta"), [x.to("meta") for x in inputs]))


def test_a_patch_that_is_not_finite_spoils_only_its_own_pixels():
    logits, features = torch.randn(1, 3, 8, 12), torch.randn(1, 5, 2, 3)
    features[0, 2, 0, 0] = math.nan
    lost = DenseCRF(3, kernels=[AttentionKernel()])(logits, features=features).isnan().any(1)[0]
    assert lost[:4, :4].all() and not lost[6:].any() and not lost[:, 6:].any()


@pytest.mark.parametrize(
    ("kernels", "sizes", "message"),
    [
        ([AttentionKernel()], None, "needs features"),
        ([SpatialKernel()], (1, 8, 6, 8), "no kernel reads"),
        ([AttentionKernel()], (1, 48, 8), "patch tokens"),
        ([AttentionKernel()], (2, 8, 6, 8), "batch sizes"),
        ([AttentionKernel()], (1, 6, 8, 999), "finer than the image"),
        ([AttentionKernel()], (1, 6, 8, 384), "channels look last"),
        ([AttentionKernel()], (1, 1, 300, 400), "65,536 patches"),
        ([learned()], (1, 8, 6, 8), "5 channels"),
    ],
)
def test_wrong_features_are_named(kernels, sizes, message):
    with pytest.raises(ValueError, match=message):
        DenseCRF(2, kernels=kernels)(torch.zeros(1, 2, 300, 400), features=sizes and torch.ones(sizes))


def test_the_temperature_divides_the_logits():
    logits, image = random_input()
    close(DenseCRF(3, temperature=0.05)(logits / 20, image), DenseCRF(3)(logits, image), 1e-4)
    with pytest.raises(ValueError, match="positive"):
        DenseCRF(3, temperature=0)
