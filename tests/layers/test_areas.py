"""Layers that keep each class's area."""

import itertools
import math
import warnings

import cvxpy
import numpy as np
import pytest
import torch

from crflayers import DenseCRF, SpatialKernel, gaussian_filter, solvers, use_backend
from crflayers.layers.dense import layer as dense
from crflayers.ops import exact_filter
from crflayers.ops.reference import biases
from tests.helpers import (
    DENSE_SOLVERS,
    all_close,
    close,
    gradcheck_module,
    outputs_and_gradients,
    random_input,
    scene,
    wide_kernels,
)
from tests.layers.test_shortcuts import Restless, crowded_scene

REFUSED = ["fw", "convex_fw", "cccp", "mirror"]
WORKING = [name for name in DENSE_SOLVERS if name not in REFUSED]
WORKING += [{"name": "efw", "step": "line_search"}, {"name": "l2fw", "step": "adaptive"}]
MAIN = ["mf", "efw", "l2fw", "prox_adam"]


def keeping(classes=3, solver="l2fw", iterations=3, **options):
    return DenseCRF(classes, solver, iterations, **{"kernels": wide_kernels(), "keep_areas": True} | options)


def counts(labels, classes):
    return torch.stack([one.flatten().bincount(minlength=classes) for one in labels])


def optimum(scores, areas, is_entropic):
    x, allowed = cvxpy.Variable(scores.shape, nonneg=True), np.isfinite(scores)
    spread = cvxpy.sum(cvxpy.entr(x)) if is_entropic else -cvxpy.sum_squares(x) / 2
    rules = [cvxpy.sum(x, 1) == 1, cvxpy.sum(x, 0) == areas, cvxpy.multiply(x, ~allowed) == 0]
    objective = cvxpy.Maximize(cvxpy.sum(cvxpy.multiply(np.where(allowed, scores, 0), x)) + spread)
    cvxpy.Problem(objective, rules).solve(cvxpy.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize(("solver", "temperature"), [("mf", 1), ("efw", 0.7), ("l2fw", 1)])
def test_each_step_is_optimal_transport_or_a_quadratic_programme(solver, temperature, backend):
    logits, areas = 2 * torch.randn(1, 4, 4, 5), np.array([9, 6.5, 4, 0.5])
    logits[0, 1, 0] = -math.inf
    points = torch.from_numpy(np.indices((4, 5))).float()[None] / 2
    x = logits.softmax(1)
    for _ in range(2):
        scores = (logits + 3 * exact_filter(x, points))[0].flatten(1).T.double().numpy() / temperature
        x = torch.from_numpy(optimum(scores, areas, solver != "l2fw")).T.reshape(logits.shape).float()
    with use_backend(backend):
        crf = keeping(4, solver, 2, kernels=[SpatialKernel(2, 3)], skip=False)
        close(crf(logits, areas=areas).exp(), x, 3e-4)
        close(crf.infer(logits, areas=areas / 7).marginals, x, 3e-4)


@pytest.mark.parametrize("solver", WORKING, ids=str)
def test_a_solver_keeps_the_areas_and_has_exact_gradients(solver):
    logits, image = random_input(3, (3, 4))
    crf = keeping(3, solver, 2, keep_areas="labels", compatibility="full", compatibility_noise=0.3, learn="all")
    close(crf.infer(logits, image, trace=True).marginals.sum((2, 3)), counts(logits.argmax(1), 3).float(), 1e-3)
    assert gradcheck_module(crf, logits[:1], image[:1])


@pytest.mark.parametrize("solver", [*REFUSED, Restless()], ids=str)
def test_the_others_refuse_by_name(solver):
    name = type(DenseCRF(3, solver).solver).__name__
    with pytest.raises(ValueError, match=f"{name} can(not)? keep areas"):
        keeping(3, solver)


def test_a_solver_of_ones_own_may_say_that_it_keeps_areas():
    class Own(solvers.Solver):
        can_keep_areas = True

        def step(self, problem, state, clock):
            return solvers.State(problem.project(problem.field(state.marginals)))

    inputs = random_input()
    close(keeping(3, Own()).infer(*inputs, areas=[1, 2, 3]).marginals.sum((2, 3)), [[5.0, 10, 15]] * 2, 1e-3)


@pytest.mark.parametrize("solver", ["mf", "l2fw"])
def test_every_gradient_with_a_mask_and_of_given_areas(solver):
    crf, mask = keeping(3, solver, 2, learn="all").double(), torch.tensor([[[1, 1, 0], [1, 1, 1]]])
    logits, image = random_input(3, (2, 3), 1, dtype=torch.float64)
    assert gradcheck_module(crf, logits, image, fast=False, mask=mask)
    inputs = logits.requires_grad_(), torch.tensor([[1.1, 2.3, 3.6]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, areas: crf(x, image, mask, areas=areas), inputs)


def thin_lines():
    """Dark lines two pixels wide, of which a blurred prediction finds about half."""
    truth = (torch.arange(96) % 16 // 2 == 3).expand(96, 96)
    blurred = gaussian_filter(truth[None, None].float(), 2, normalization="row")
    blurred = blurred * torch.linspace(1.1, 1.5, 96)[:, None]
    return torch.cat([1 - blurred, blurred], 1).clamp(min=1e-3).log(), 0.6 - 0.03 * truth[None, None].float(), truth


@pytest.mark.parametrize("solver", MAIN)
@torch.no_grad()
def test_a_thin_class_is_not_swallowed(solver):
    logits, image, truth = thin_lines()

    def iou(labels):
        return ((labels == 1) & truth).sum() / ((labels == 1) | truth).sum()

    plain, kept = (iou(DenseCRF(2, solver, keep_areas=on).predict(logits, image)) for on in (False, True))
    assert plain < 0.5 * iou(logits.argmax(1)) and kept > 1.3 * iou(logits.argmax(1))


@pytest.mark.parametrize("seed", range(4))
@torch.no_grad()
def test_an_area_lies_between_the_pixels_won_and_the_mass(seed):
    logits, image, _ = scene(seed, classes=7)
    logits = logits / (1 + seed)
    logits[:, 6] = logits.amax(1) - 0.2  # doubted everywhere, and nowhere the best
    areas = DenseCRF(7, keep_areas=True).infer(logits, image).marginals.sum((2, 3))
    won, mass = counts(logits.argmax(1), 7), logits.softmax(1).sum((2, 3))
    mass = mass * (won > 0) * won.sum() / mass[won > 0].sum()
    assert (areas > won.minimum(mass) - 2).all() and (areas < won.maximum(mass) + 2).all()
    assert areas[0, 6] == 0 and (areas - won).abs().max() > 10


@torch.no_grad()
def test_a_doubt_that_is_the_same_all_over_an_object_does_not_split_it():
    logits = torch.full((1, 3, 70, 70), -9.0)
    logits[:, 0, :35], logits[:, 1, 35:], logits[:, 2, 35:], logits[:, 2, 50, 50] = 0, 0, -1, 1
    assert counts(DenseCRF(3, keep_areas=True).predict(logits, torch.rand(1, 3, 70, 70) / 20), 3)[0, 2] <= 1


@pytest.mark.parametrize("solver", MAIN)
@pytest.mark.parametrize("shape", [(6, 7), (3, 4, 5), (66, 70)])
def test_padding_impossible_labels_and_a_class_with_no_pixel(solver, shape):
    crf, (logits, image) = keeping(6, solver), random_input(6, shape)
    logits[:, 1, :2], logits[:, 0], logits[:, 5] = -math.inf, logits[:, 0] - 30, -math.inf
    mask = torch.ones(2, *shape, dtype=torch.bool)
    mask[0, ..., -2:] = False
    output, *gradients = outputs_and_gradients(crf, logits, image, mask)
    assert torch.equal(output.isfinite(), logits.isfinite()) and all(one.isfinite().all() for one in gradients)
    close(output[:1, ..., :-2].exp(), crf(logits[:1, ..., :-2], image[:1, ..., :-2]).exp(), 2e-3)
    close(output[1:].exp(), crf(logits[1:], image[1:]).exp(), 2e-3)
    close(output[0, ..., -2:].exp(), logits[0, ..., -2:].softmax(0))
    assert crf.infer(logits, image).marginals[:, 0].max() == 0
    assert torch.equal(crf.predict(logits, image, mask), output.argmax(1))


@pytest.mark.parametrize("blank", [0.0, math.nan])
@torch.no_grad()
def test_pixels_that_prefer_no_class_count_for_none(blank):
    logits, image, _ = scene()
    logits[..., 60:] = blank
    marginals = DenseCRF(5, keep_areas="labels").infer(logits, image).marginals
    close(marginals[..., :60].sum((2, 3)), counts(logits[..., :60].argmax(1), 5).float(), 0.01)
    assert marginals[..., 60:].isnan().all() if math.isnan(blank) else marginals[..., 60:].amax(1).mean() > 0.9
    flat = torch.zeros_like(logits)
    close(DenseCRF(5, keep_areas=True)(flat, image), flat - math.log(5), 1e-3)


@pytest.mark.parametrize("solver", ["mf", "l2fw"])
def test_one_channel_instances_and_upsampling(solver):
    logits, image = random_input(3, (66, 70))
    crf, shares = keeping(1, solver), torch.tensor([[0.1, 0.5, 0.0], [1.0, 0.3, 0.7]])
    both = keeping(2, solver)(torch.cat([0 * logits[:, :1], logits[:, :1]], 1), image)
    close(crf(logits[:, :1], image), both[:, 1:] - both[:, :1])
    close(crf.per_instance(logits, image), torch.cat([crf(one, image) for one in logits.split(1, 1)], 1))
    crf.skip = False
    close(crf.per_instance(logits, image, areas=shares).sigmoid().mean((2, 3)), shares, 1e-3)
    small = logits[..., ::6, ::7]
    enlarged = torch.nn.functional.interpolate(small, (66, 70), mode="bilinear")
    close(keeping(3, solver, upsample="bilinear")(small, image).exp(), keeping(3, solver)(enlarged, image).exp(), 2e-3)


@pytest.mark.parametrize("solver", ["mf", "efw", "l2fw"])
@pytest.mark.parametrize("areas", [None, [5, 4, 3, 2, 1, *[0] * 15, 1]])
def test_shortcuts_change_nothing_in_outputs_or_gradients(solver, areas, monkeypatch):
    widths, gather = [], dense.gather
    monkeypatch.setattr(dense, "gather", lambda plan: widths.append(plan.logits.rows_shape()[2]) or gather(plan))
    layers = [DenseCRF(21, solver, keep_areas=True, compatibility="diagonal", shortcuts=on) for on in (True, False)]
    results = [outputs_and_gradients(f, *crowded_scene(), call=lambda *x, f=f: f(*x, areas=areas)) for f in layers]
    all_close(*results, 1e-3)
    assert widths[0] <= 8 and widths[1] == 21


@pytest.mark.parametrize("solver", MAIN)
def test_a_device_that_is_never_read_gets_the_same_result(solver, monkeypatch):
    crf, inputs = keeping(5, solver, kernels=None), scene(size=48)[:2]
    expected = outputs_and_gradients(crf, *inputs)
    monkeypatch.setattr(biases, "can_read", lambda like: False)
    with use_backend("torch"):
        all_close(outputs_and_gradients(crf, *inputs), expected, 2e-3)


@pytest.mark.parametrize("areas", [None, torch.ones(2, 3)])
def test_compile_fullgraph_with_changing_sizes(areas):
    torch._dynamo.reset()
    crf = keeping(3, "l2fw", 2)
    compiled = torch.compile(crf, fullgraph=True, dynamic=True, backend="aot_eager")
    for index, shape in enumerate([(5, 7), (9, 8)]):
        inputs = *random_input(3, shape), torch.rand(2, *shape) > 0.1
        with torch.compiler.set_stance("fail_on_recompile" if index else "default"):
            results = [
                outputs_and_gradients(crf, *inputs, call=lambda *x, f=f: f(*x, areas=areas)) for f in (compiled, crf)
            ]
        all_close(*results, 1e-3)


@pytest.mark.parametrize(("solver", "scale"), list(itertools.product(["mf", "l2fw"], [0.01, 1, 100])))
def test_it_trains_from_any_scale(solver, scale):
    """The network starts with no pixel of class 2."""
    (logits, image, truth), bias = scene(size=32, classes=5), torch.tensor([0, 0, -9.0, 0, 0], requires_grad=True)
    crf, optimizer, losses = DenseCRF(5, solver, 2, keep_areas=True), torch.optim.Adam([bias], 1), []
    truth = torch.where(truth == 0, 2, truth.long())
    logits[:, 2] = logits[:, 0]
    for _ in range(10):
        optimizer.zero_grad()
        losses.append(
            torch.nn.functional.cross_entropy(crf(scale * (logits + bias[:, None, None]), image), truth[None])
        )
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.6 * losses[0]


def test_areas_that_cannot_be_had_warn():
    logits, image = random_input(2, batch=1)
    logits[:, 1, 1:] = -math.inf
    with pytest.warns(UserWarning, match="could not be kept"):
        assert keeping(2).predict(logits, image, areas=[1, 1])[0, :, 0].tolist() == [1, 0, 0, 0, 0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        keeping(2).predict(logits, image, areas=[9, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: DenseCRF(3)(*x, areas=[1, 1, 1]), "keep_areas=True"),
        (lambda x: DenseCRF(3, keep_areas=[1, 1, 1]), "given `areas`"),
        (lambda x: keeping()(*x, areas=[1, 1]), r"\(2, 3\)"),
        (lambda x: keeping()(*x, areas=[1, -1, 1]), "not negative"),
        (lambda x: keeping()(*x, areas=[0, 0, 0]), "all be zero"),
        (lambda x: keeping(1)(x[0][:, :1], x[1], areas=[12]), "from 0 to 1"),
    ],
)
def test_bad_areas_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make(random_input())


def test_an_empty_batch():
    assert keeping()(*random_input(batch=0)).shape == (0, 3, 5, 6)
