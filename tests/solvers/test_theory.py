"""What the papers prove, on models small enough to enumerate."""

import math

import pytest
import torch

from crflayers import BilateralKernel, DenseCRF, PairwiseMRF, solve, solvers
from crflayers.domains.simplex import entropy
from crflayers.energies import CoOccurrence
from crflayers.energies.spectrum import eigenvalue_range
from crflayers.solvers.loop import iterate
from crflayers.solvers.registry import SOLVERS, as_solver
from tests.helpers import close, labellings, random_input, random_mrf, table_energy

EVERY_SOLVER = pytest.mark.parametrize("solver", SOLVERS)


def tangent_spectrum(model):
    nodes, labels = model.unary.shape
    matrix = torch.zeros(nodes, nodes, labels, labels, dtype=torch.double).index_put(tuple(model.edges), model.pairwise)
    matrix = matrix.permute(0, 2, 1, 3).reshape(nodes * labels, -1)
    centre = torch.block_diag(*[torch.eye(labels).double() - 1 / labels] * nodes)
    return torch.linalg.eigvalsh(centre @ (matrix + matrix.T) @ centre)


@EVERY_SOLVER
def test_iterates_are_feasible_and_the_energies_true(solver):
    model, seen = random_mrf(), []
    iterate(model._problem(), as_solver(solver), 8, watch=lambda problem, before, state: seen.append(state.marginals))
    assert torch.stack(seen).min() >= 0
    close(torch.stack(seen).sum(-1), torch.ones(9, 5))
    solution, states = solve(model, solver, 30, trace=True), labellings(5, 3)
    energies, p = table_energy(model, states), solution.marginals[torch.arange(5), states].prod(-1)
    close(solution.energy, table_energy(model, solution.labels))
    close(solution.free_energy, (p * energies).sum() - torch.special.entr(p).sum())
    assert (-solution.trace.free_energy <= (-energies).logsumexp(0)).all()
    assert solution.energy <= energies.quantile(0.15)
    assert solution.trace.gap.min() > -1e-9


@EVERY_SOLVER
def test_a_batch_equals_its_models_alone(solver, device):
    batch = random_mrf(batch=(2, 2)).to(device)
    alone = PairwiseMRF(batch.unary[1, 0], batch.edges, batch.pairwise[1, 0])
    close(solve(batch, solver, 6).marginals[1, 0], solve(alone, solver, 6).marginals, 1e-7)
    close(solve(alone.to(torch.float32), solver, 2).marginals, solve(alone, solver, 2).marginals, 1e-3)


@EVERY_SOLVER
def test_gradcheck(solver):
    model = random_mrf(4, scale=0.5)
    leaves = (0.3 * model.unary).requires_grad_(), model.pairwise.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda u, p: solve(PairwiseMRF(u, model.edges, p), solver, 2).marginals, leaves, fast_mode=True
    )


@EVERY_SOLVER
def test_label_counts_evidence_and_forbidden_states(solver):
    plain = random_mrf()
    plain.unary[1, 0], plain.pairwise[0, 0, 1], plain.pairwise[1, 2] = math.inf, math.inf, math.nan
    model = PairwiseMRF(plain.unary, plain.edges, plain.pairwise, label_counts=[2, 3, 3, 1, 3], evidence={2: 1})
    solution = solve(model, solver, 20, restarts=3, rounding="bcd")
    x = solution.marginals
    assert [x[0, 2], x[1, 0], x[2, 1], x[3, 0]] == pytest.approx([0, 0, 1, 1])
    close(solution.energy, table_energy(plain, solution.labels))
    states = labellings(5, 3)
    assert -math.inf < -solution.free_energy <= (-model.energy(states)).logsumexp(0) + 1e-9


def test_efw_with_unit_weight_and_step_is_mean_field():
    model = random_mrf()
    x = (-model.unary).softmax(-1)
    for _ in range(4):
        field = model.unary.clone()
        for (a, b), table in zip(model.edges.T, model.pairwise, strict=True):
            field[a] += table @ x[b]
            field[b] += table.T @ x[a]
        x = (-field).softmax(-1)
    for solver in ("mf", solvers.EntropicFrankWolfe(1, step=1)):
        close(solve(model, solver, 4).marginals, x, 1e-10)


DESCENT = [
    *("efw", "l2fw", "fw", "convex_fw", "pgd", "cccp", "sweep", "dc_max", "dc_min", "dc_ev", "prox"),
    *({"name": name, "step": "adaptive"} for name in ("efw", "l2fw", "fw")),
]


@pytest.mark.parametrize("solver", DESCENT, ids=str)
@pytest.mark.parametrize("scale", [1, 30])
def test_descent_methods_never_raise_their_objective(solver, scale):
    objective = solve(random_mrf(6, batch=(12,), scale=scale), solver, 25, trace=True).trace.objective
    assert objective.diff(dim=0).max() < 1e-8
    assert (objective[-1] < objective[0]).all()


@pytest.mark.parametrize("solver", ["efw", "l2fw", "fw"])
def test_line_searches_allow_for_the_lattices_asymmetry(solver):
    crf = DenseCRF(3, {"name": solver, "step": "line_search"}, 12, [BilateralKernel(2, 60, -6)])
    objective = crf.infer(*random_input(dtype=torch.double), trace=True).trace.objective
    assert objective.diff(dim=0).max() < 1e-9


def test_power_iteration_brackets_the_spectrum():
    for _ in range(40):
        model = random_mrf(8)
        spectrum, (lowest, highest) = tangent_spectrum(model), eigenvalue_range(model._problem())
        assert 1 <= lowest / spectrum[0] < 1.05
        assert 1 <= highest / spectrum[-1] < 1.05


def test_parallel_mean_field_oscillates_where_prox_converges():
    repulsive = PairwiseMRF(torch.tensor([[0, 0.2], [0, 0.1]]).double(), [[0], [1]], 6 * torch.eye(2))
    before, after = (solve(repulsive, "mf", n).marginals for n in (100, 101))
    assert (before - after).abs().min() > 0.9
    solution = solve(
        repulsive, solvers.Proximal(1.01 * tangent_spectrum(repulsive)[-1].item()), 1000, tolerance=1e-9, trace=True
    )
    assert solution.iterations == len(solution.trace.gap) - 1 < 1000
    assert solution.trace.gap[-1] < 1e-9
    assert solution.trace.free_energy.diff().max() < 1e-12
    assert solution.labels.tolist() == [0, 1]


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-7}, {"trace": True}, {"restarts": 2}], ids=str)
def test_a_solution_says_whether_it_converged(options):
    repulsive = PairwiseMRF(torch.tensor([[0, 0.2], [0, 0.1]]).double(), [[0], [1]], 6 * torch.eye(2))
    runs = ("mf", 300), ("prox", 0), ("prox", 3), ("prox", 300), ("anneal", 300)
    assert [solve(repulsive, *run, **options).converged for run in runs] == [False, False, False, True, True]
    before, after = (solve(repulsive, "prox", steps) for steps in (2, 3))
    close(after.movement, (after.marginals - before.marginals).abs().max())
    assert solve(repulsive, "anneal", 50, tolerance=0.5).iterations == 50


def test_bcd_rounding_never_raises_the_energy():
    models = random_mrf(6, batch=(50,))
    rounded, nearest = (solve(models, "damped_mf", 2, rounding=rounding) for rounding in ("bcd", "nearest"))
    assert (rounded.energy <= rounded.free_energy + entropy(rounded.marginals)).all()
    assert rounded.energy.mean() < nearest.energy.mean()


def test_vanilla_frank_wolfe_has_no_gradient_where_l2fw_has():
    model, sizes = random_mrf(scale=0.2), {}
    for name in ("fw", "l2fw"):
        x = solve(
            PairwiseMRF(model.unary, model.edges, model.pairwise.requires_grad_()), {"name": name, "step": 1.0}, 3
        ).marginals
        sizes[name] = torch.autograd.grad(x[:, 0].sum(), model.pairwise)[0].abs().max()
    assert sizes["fw"] == 0 < sizes["l2fw"]


@pytest.mark.parametrize(
    ("step", "size"),
    [(0.3, 0.3), ("diminishing", 2 / 3), (solvers.LearnedSteps(2, 0.4), 0.4), (solvers.ConstantLength(0.01), None)],
)
def test_step_sizes(step, size):
    model = random_mrf()
    x, after = (solve(model, solvers.MeanField(step), n).marginals for n in (1, 2))
    direction = model._problem().field(x).softmax(-1) - x
    assert solvers.LearnedSteps(2, 0.4).scheduled(7, x).item() == pytest.approx(0.4)
    close(after, x + (size or 0.01 / direction.norm()) * direction)


def test_a_users_regulariser():
    class Tempered(solvers.Regularizer):
        def value(self, x):
            return 0.5 * torch.special.xlogy(x, x).sum((-2, -1))

        def minimizer(self, scores):
            return (2 * scores).softmax(-1)

    model = random_mrf()
    close(
        solve(model, solvers.FrankWolfe(Tempered()), 6).marginals,
        solve(model, solvers.EntropicFrankWolfe(0.5), 6).marginals,
    )


def test_the_two_convex_relaxations_agree():
    model = random_mrf()
    close(solve(model, "convex_fw", 1000).marginals, solve(model, "convex_qp", 300).marginals, 2e-2)


def test_annealing_scales_with_the_model_and_leaves_a_symmetric_saddle():
    model = random_mrf(8)
    scaled = PairwiseMRF(1000 * model.unary, model.edges, 1000 * model.pairwise)
    close(solve(scaled, "anneal").marginals, solve(model, "anneal").marginals, 1e-4)
    convex = (
        PairwiseMRF(
            scale * model.unary, model.edges, 0 * model.pairwise, terms=[CoOccurrence(scale * 9 * torch.eye(3))]
        )
        for scale in (1, 1000)
    )
    close(*(solve(one, solvers.Annealing(9, 9), 3, start="uniform").marginals for one in convex), 1e-3)
    ring = torch.stack([torch.arange(8), torch.arange(1, 9) % 8])
    assert solve(PairwiseMRF(torch.zeros(8, 2), ring, torch.eye(2)), "anneal").energy == 0


def test_restarts_and_fusion_never_do_worse_and_reach_the_optimum():
    path = torch.stack([torch.arange(11), torch.arange(1, 12)])
    models = PairwiseMRF(0.1 * torch.randn(10, 12, 2).double(), path, 2 * torch.randn(10, 11, 2, 2).double())
    options = {"rounding": "bcd"}, {"rounding": "bcd", "restarts": 30}, {"rounding": "fuse", "restarts": 30}
    one, best, fused = (solve(models, "damped_mf", 2, **option) for option in options)
    assert (best.energy <= one.energy).all()
    assert best.energy.mean() < one.energy.mean()
    close(fused.energy, models.energy(labellings(12, 2)[:, None]).amin(0))
    close(fused.energy, models.energy(fused.labels))


def test_memory_is_linear_in_the_edges():
    nodes = torch.arange(100_000)
    model = PairwiseMRF(torch.randn(100_000, 2), torch.stack([nodes[:-1], nodes[1:]]), 1 - torch.eye(2))
    assert solve(model, "prox_adam", 5).energy < model.energy(model.unary.argmin(-1))
    with pytest.raises(ValueError, match="4,096"):
        solve(model, "dc_ev")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [[0], [5]]}, "outside 0 to 2"),
        ({"edges": [[1], [1]]}, "twice"),
        ({"edges": [[0, 1]] * 3}, r"\(2, m\)"),
        ({"pairwise": torch.zeros(4, 2, 2)}, "1 factors"),
        ({"unary": torch.full((3, 2), math.nan)}, "NaN"),
        ({"unary": torch.full((3, 2), math.inf)}, "node 0 has no label"),
        ({"evidence": {1: 2}}, "node 1 label 2"),
    ],
)
def test_bad_models_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        PairwiseMRF(**({"unary": torch.zeros(3, 2), "edges": [[0], [1]], "pairwise": torch.eye(2)} | change))
