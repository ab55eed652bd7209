"""Every term in every layer."""

import io
import math

import pytest
import torch
from torch import nn

from crflayers import ChainCRF, DenseCRF, PairwiseMRF, SpatialKernel, TreeCRF, solve
from crflayers.energies import AreaPrior, CoOccurrence, Factors
from tests.energies.test_terms import SCOPES, TERMS
from tests.helpers import close, gradcheck_module, labellings

PAIRS = torch.tensor([[0, 2], [1, 3]])
ALL_DIFFERENT = torch.zeros(2, 3, 3).masked_fill(torch.eye(3).bool(), math.inf)
EVERY = TERMS | {
    "learned factors": lambda: Factors(SCOPES, nn.Parameter(torch.randn(2, 3, 3, 3))),
    "forbidding factors": lambda: Factors(PAIRS, nn.Parameter(ALL_DIFFERENT + 0.3)),
}
LAYERS = pytest.mark.parametrize("kind", ["dense", "chain", "tree"])


class Layer(nn.Module):
    """From (B,4,3) scores to log-probabilities."""

    def __init__(self, kind, terms, solver="bethe_md"):
        super().__init__()
        torch.manual_seed(1)
        self.extras = {"parents": torch.tensor([-1, 0, 0, 1])} if kind == "tree" else {}
        if kind == "dense":
            self.crf = DenseCRF(3, solver, 3, [SpatialKernel(1, 0.5)], terms=terms)
        else:
            structured = ChainCRF if kind == "chain" else TreeCRF
            self.crf = structured(3, terms=terms, solver=solver, iterations=3, learning="unrolled")

    def forward(self, scores, mask=None):
        if isinstance(self.crf, DenseCRF):
            return self.crf(scores.mT, mask=mask).mT
        return self.crf(scores, mask, **self.extras)


@LAYERS
@pytest.mark.parametrize("name", EVERY)
def test_a_term_acts_trains_casts_and_is_stored(kind, name):
    term, scores = EVERY[name](), torch.randn(2, 4, 3)
    layer = Layer(kind, [term]).float()
    output = layer(scores)
    assert output.isfinite().all() and output.dtype == torch.float32
    assert (output - Layer(kind, [])(scores)).abs().max() > 1e-3
    own = [term.tables] if name.endswith(" factors") else list(getattr(term, "parameters", list)())
    assert {id(p) for p in own} <= {id(p) for p in layer.parameters()}
    for parameter, gradient in zip(
        own, torch.autograd.grad(output.exp()[..., 0].sum(), own) if own else (), strict=True
    ):
        assert gradient.isfinite().all() and gradient[parameter.isfinite()].abs().max() > 0
    state, file = layer.state_dict(), io.BytesIO()
    torch.save(state, file)
    layer.to_empty(device="cpu").load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    close(layer(scores), output, 0)
    close(layer.double()(scores.double()), output, 1e-4)
    assert layer.to("meta").crf.terms[0].state_dict().keys() == {k[12:] for k in state if k.startswith("crf.terms.0.")}


@LAYERS
@pytest.mark.parametrize("name", EVERY)
def test_neither_padding_nor_other_rows_have_a_say(kind, name):
    layer, scores = Layer(kind, [EVERY[name]()]).double(), torch.randn(2, 4, 3).double()
    mask = torch.tensor([[1, 1, 1, 0], [1, 1, 1, 1]]).bool()
    together = layer(scores.where(mask[..., None], math.nan), mask)
    close(together[:1, :3], layer(scores[:1].where(mask[:1, :, None], 50), mask[:1])[:, :3], 1e-9)
    close(together[1:], layer(scores[1:]), 1e-9)


@LAYERS
def test_a_factor_on_padding_is_left_out(kind):
    tables, scores, mask = 3 * torch.randn(2, 3, 3), torch.randn(1, 4, 3), torch.tensor([[1, 1, 1, 0]]).bool()
    both, first = (Layer(kind, [Factors(PAIRS[:, :n], tables[:n])])(scores, mask) for n in (2, 1))
    close(both[:, :3], first[:, :3])


@LAYERS
def test_infinity_forbids_and_has_gradients(kind):
    scores = torch.tensor([[[9.0, 0, 0], [5, 2, 0], [0, 0, 30], [0, 1, 20]]])
    layer = Layer(kind, [Factors(PAIRS, ALL_DIFFERENT)], "bethe_rda")
    layer.crf.iterations = 40
    labels = layer(scores).argmax(-1)[0]
    assert (labels[PAIRS[0]] != labels[PAIRS[1]]).all()
    assert gradcheck_module(Layer(kind, [Factors(PAIRS, ALL_DIFFERENT)]), 0.1 * torch.randn(1, 4, 3))


@LAYERS
def test_factors_follow_their_layer_and_older_state_dicts_load(kind):
    layer = Layer(kind, [Factors(PAIRS, torch.zeros(2, 3, 3).double()), EVERY["learned factors"]()]).half()
    assert [term.tables.dtype for term in layer.crf.terms] == [torch.float16] * 2
    layer.load_state_dict(Layer(kind, []).state_dict())
    with pytest.raises(ValueError, match="nodes 0 to 4, but the input has 4"):
        Layer(kind, [Factors(PAIRS + torch.tensor([0, 1]), torch.zeros(2, 3, 3))])(torch.zeros(1, 4, 3))


def test_pairwise_factors_are_quadratic_in_a_dense_layer():
    assert Layer("dense", [Factors(PAIRS, torch.randn(2, 3, 3))], "admm")(torch.randn(1, 4, 3)).isfinite().all()


@pytest.mark.parametrize(
    ("term", "holds"),
    [
        (CoOccurrence(-3 * torch.eye(2)), True),
        (CoOccurrence(6 * torch.eye(2)), False),
        (AreaPrior([0.5, 0.5], [0.5, 0.5], weight=50), False),
    ],
)
def test_the_free_energy_bounds_log_z_only_with_concave_terms(term, holds):
    model = PairwiseMRF(torch.zeros(4, 2), torch.zeros(2, 0), torch.zeros(2, 2), terms=[term])
    log_z = (-model.energy(labellings(4, 2))).logsumexp(0)
    assert (-solve(model, "prox", 100).free_energy <= log_z) == holds
