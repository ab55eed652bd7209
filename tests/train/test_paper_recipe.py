"""The experiments against the Frank-Wolfe paper's §5 and its appendices D and E."""

import shlex
from pathlib import Path
from string import Template

import numpy as np
import pytest
import torch

from crflayers import DenseCRF, SpatialKernel, project_simplex, solve
from crflayers.train.assembly import build_crf, crf_arguments
from crflayers.train.commands import compose
from tests.helpers import close, random_mrf
from tests.train import paper_commands
from tests.train.runs import checkpoint, succeeds


@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_the_pages_commands_run_in_order(cli, tmp_path):
    """In one process, on Cityscapes, whose classes are not COCO's. The script runs them on two."""
    variables = paper_commands.write_data(tmp_path, "cityscapes")
    for command in paper_commands.commands():
        arguments = shlex.split(Template(command).substitute(variables))[1:] + paper_commands.TOY.split()
        first = [] if "checkpoint=" in command else ["model=small", "model.encoder=tu-mobilenetv3_small_050"]
        succeeds(cli(*arguments, "trainer=default", *first))
    assert len(list(Path("submission").rglob("*.png"))) == 4
    joint, final = checkpoint("joint/6"), checkpoint("final")
    assert final["crflayers"]["crf"] == joint["crflayers"]["crf"]
    assert final["crflayers"]["crf"]["solver"] == {"name": "l2fw"}


@pytest.mark.parametrize(
    ("experiment", "data", "rate", "epochs", "crop"),
    [
        ("coco", "coco", 0.01, 50, 513),
        ("network", "voc", 0.001, 50, 513),
        ("network", "cityscapes", 0.001, 500, 769),
        ("joint", "voc", 0.0001, 20, 513),
        ("joint", "cityscapes", 0.0001, 100, 769),
        ("test_set", "voc", 0.001, 50, 513),
        ("test_set", "cityscapes", 0.001, 200, 769),
    ],
)
def test_schedules(experiment, data, rate, epochs, crop):
    config = compose([f"experiment={experiment}", f"data={data}"])
    assert (config["optim"]["network_lr"], config["trainer"]["max_epochs"]) == (rate, epochs)
    assert [config["data"][key] for key in ("crop_size", "batch_size", "scales")] == [crop, 16, [0.5, 2]]
    assert (config["model"]["encoder"], config["optim"]["poly_power"]) == ("tu-xception65", 0.9)


@pytest.mark.parametrize("crf", ["mf", "efw7", "efw3", "l2fw", "pgd", "pgm", "admm", "fw"])
def test_the_crf(crf):
    potts, joint = (
        build_crf(crf_arguments(compose([f"experiment={name}", f"crf={crf}"])["crf"], 21))
        for name in ("potts", "joint")
    )
    for layer, weight in ((potts, torch.ones(())), (joint, torch.eye(21))):
        bilateral, spatial = layer.kernels
        close(
            torch.stack([sigma(weight) for sigma in (bilateral.sigma_space, bilateral.sigma_color, spatial.sigma)]),
            [80.0, 13, 3],
            1e-4,
        )
        assert all(torch.equal(kernel.weight, weight) and kernel.normalization == "row" for kernel in layer.kernels)
    assert (potts.iterations, joint.iterations, joint.skip) == (10, 5, crf != "mf")
    assert sum(p.numel() for p in joint.parameters() if p.requires_grad) == 1323
    assert 0 < (joint.compatibility.affinity - torch.eye(21)).abs().max() < 0.1


def test_the_plain_layer_keeps_its_defaults():
    assert repr(build_crf(crf_arguments(compose([])["crf"], 21))) == repr(DenseCRF(21))
    assert crf_arguments(compose(["crf=admm"])["crf"], 21)["solver"] == {"name": "admm"}


@pytest.mark.parametrize("crf", ["pgd", "pgm", "admm"])
def test_the_rivals_take_the_appendixs_steps(crf):
    model, solver = random_mrf(), crf_arguments(compose(["experiment=potts", f"crf={crf}"])["crf"], 3)["solver"]
    pairwise = torch.zeros(5, 3, 5, 3, dtype=torch.float64)
    pairwise[model.edges[0], :, model.edges[1]] = model.pairwise
    pairwise = pairwise + pairwise.permute(2, 3, 0, 1)

    def gradient(x):
        return model.unary + torch.einsum("isjt,jt->is", pairwise, x)

    x = y = (-model.unary).softmax(1)
    t, dual = 1, 0
    for k in range(5):
        previous = x
        if crf == "pgd":
            x = project_simplex(x - gradient(x), 1)
        elif crf == "pgm":
            x, next_t = project_simplex(y - gradient(y), 1), (1 + np.sqrt(1 + 4 * t * t)) / 2
            y, t = x + (t - 1) / next_t * (x - previous), next_t
        else:
            x = project_simplex(x - (gradient(x) - model.unary) / 2 + (dual if k % 2 else -dual - model.unary), 1)
            dual = dual + (previous - x) * (k % 2)
        close(solve(model, solver, iterations=k + 1).marginals, x)


def test_a_matrix_of_kernel_weights_multiplies_the_compatibility():
    weight, logits = torch.rand(3, 3), torch.randn(1, 3, 6, 7)
    layer = DenseCRF(3, "mf", 3, [SpatialKernel(2, weight)], compatibility="full", compatibility_noise=0.3)
    affinity = layer.compatibility.affinity.detach()
    same = DenseCRF(3, "mf", 3, [SpatialKernel(2, 1)], compatibility="full")
    same.compatibility.affinity.data = (affinity + affinity.T) / 2 @ weight
    close(layer(logits), same(logits))
    layer(logits)[:, 0].sum().backward()
    assert (layer.kernels[0].weight.grad != 0).all()
    for kind in ("potts", "diagonal", "full"):
        vector, diagonal = (
            DenseCRF(3, kernels=[SpatialKernel(2, w)], compatibility=kind) for w in (weight[0], weight[0].diag())
        )
        close(diagonal(logits), vector(logits))
