"""The k best paths, samples, partly known tags and tag schemes against enumeration; the stand-in; ONNX."""

import math
import re

import onnxruntime
import pytest
import torch
import torchcrf
from scipy.stats import chisquare

from crflayers import ChainCRF, TreeCRF, use_backend
from crflayers.compat.torchcrf import CRF
from tests.helpers import all_close, close, labellings
from tests.layers.test_chain import MASK, PARENTS, enumerate_row

RULES = pytest.mark.parametrize("forbidden", [None, torch.eye(3).roll(1, 1).bool()], ids=["free", "forbidden"])


def made(kind, forbidden):
    crf = kind(3, forbidden=forbidden)
    for parameter in crf.parameters():
        torch.nn.init.normal_(parameter)
    return crf, torch.randn(5, 5, 3).where(MASK[..., None], math.nan)


def enumerated(crf, emissions):
    """For each row: its real steps, all their labellings, and the log-probabilities."""
    for row, real in enumerate(MASK):
        steps = real.nonzero()[:, 0].tolist()
        parents = PARENTS[row].tolist() if isinstance(crf, TreeCRF) else dict(zip(steps, [-1, *steps], strict=False))
        states, scores = enumerate_row(crf, emissions[row], steps, parents)
        yield row, steps, states, scores.log_softmax(0)


@RULES
@pytest.mark.parametrize("k", [1, 4, 30])
def test_topk(forbidden, k):
    crf, emissions = made(ChainCRF, forbidden)
    tags, log_probs = crf.topk(emissions, k, MASK)
    assert (tags.shape, log_probs.shape) == ((5, k, 5), (5, k))
    expected_sum = 0
    for row, steps, states, expected in enumerated(crf, emissions):
        order = expected.argsort(descending=True)[: min(k, int(expected.isfinite().sum()))]
        close(log_probs[row], [*expected[order].tolist(), *[-math.inf] * (k - len(order))])
        assert tags[row, : len(order)][:, steps].tolist() == states[order].tolist()
        assert (tags[row, len(order) :] == -1).all() and (tags[row][:, ~MASK[row]] == -1).all()
        expected_sum += expected[order].sum()
    sums = log_probs[log_probs.isfinite()].sum(), expected_sum
    close(*(torch.autograd.grad(total, crf.transitions)[0] for total in sums), 1e-4)


@RULES
@pytest.mark.parametrize("kind", [ChainCRF, TreeCRF])
@torch.no_grad()
def test_samples_have_the_joint_distribution(kind, forbidden):
    (crf, emissions), count = made(kind, forbidden), 20_000
    extras = {"parents": PARENTS} if kind is TreeCRF else {}
    samples, again = (
        crf.sample(emissions, count, MASK, generator=torch.Generator().manual_seed(3), **extras) for _ in range(2)
    )
    assert torch.equal(samples, again) and (samples.mT[~MASK] == -1).all()
    for row, steps, states, log_probs in list(enumerated(crf, emissions))[:4]:
        seen = (samples[row][:, None, steps] == states).all(-1).sum(0).double()
        expected = count * log_probs.double().softmax(0)
        assert seen[expected == 0].sum() == 0
        pooled = [torch.cat([x[expected >= 10], x[expected < 10].sum()[None] + 1]) for x in (seen, expected)]
        assert chisquare(*pooled).pvalue > 1e-3


@RULES
@pytest.mark.parametrize("kind", [ChainCRF, TreeCRF])
def test_partly_known_tags(kind, forbidden):
    crf, emissions = made(kind, forbidden)
    extras, tags = {"parents": PARENTS} if kind is TreeCRF else {}, torch.randint(-1, 3, (5, 5))
    possible = torch.rand(5, 5, 3) < 0.7
    possible[2, 0] = False
    for given, sets in ((tags, (tags[..., None] == torch.arange(3)) | (tags[..., None] == -1)), (possible, possible)):
        found = crf.partial_log_likelihood(emissions, given, MASK, **extras)
        for row, steps, states, log_probs in enumerated(crf, emissions):
            expected = log_probs[sets[row, steps][range(len(steps)), states].all(-1)].logsumexp(0)
            close(found[row], expected)
            if steps and expected.isfinite():
                close(
                    *(torch.autograd.grad(x, crf.end_transitions, retain_graph=True)[0] for x in (found[row], expected))
                )


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        (["O", "B-PER", "I-PER", "B-LOC", "I-LOC"], "(0|12*|34*)*"),
        (["B-X", "I-X", "E-X", "S-X", "O", "B-Y", "E-Y"], "(01*2|3|4|56)*"),
        (["U-X", "B-X", "I-X", "L-X"], "(0|12*3)*"),
        (list("BMES"), "(01*2|3)*"),
    ],
)
def test_a_scheme_allows_just_its_well_formed_spans(names, pattern):
    crf, states = ChainCRF.from_tag_names(names), labellings(4, len(names))
    allowed = crf.log_likelihood(torch.zeros(len(states), 4, len(names)), states).isfinite()
    assert allowed.tolist() == [bool(re.fullmatch(pattern, "".join(map(str, state)))) for state in states.tolist()]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ChainCRF.from_tag_names(["O", "PAD"]), "'PAD' is not"),
        (lambda: ChainCRF.from_tag_names(["O", "I-PER"]), "no B tag"),
        (lambda: ChainCRF.from_tag_names(["B", "I"], "BIOES"), "no tags begin with E or S"),
        (lambda: ChainCRF(3)(torch.zeros(1, 2, 3), torch.tensor([[0, 2]])), r"log_likelihood\(emissions, tags"),
        (lambda: ChainCRF(3).decode(torch.zeros(1, 2, 3), torch.tensor([[1, -100]])), "only 0 and 1"),
        (lambda: ChainCRF(3).log_likelihood(torch.zeros(1, 1, 3), torch.tensor([[-1]])), "partial_log_likelihood"),
        (lambda: ChainCRF(3).log_likelihood(torch.zeros(1, 1, 3), torch.tensor([[1]]), reduction="max"), "token_mean"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_binary_tags_given_as_a_mask_warn():
    with pytest.warns(UserWarning, match="log_likelihood"):
        ChainCRF(2)(torch.zeros(1, 3, 2), torch.tensor([[1, 0, 1]]))


@pytest.mark.parametrize("route", ["to_empty", "assign"])
def test_rules_survive_a_start_on_the_meta_device(route):
    trained, emissions = ChainCRF.from_tag_names(["O", "B-X", "I-X"]), 5 * torch.randn(9, 6, 3)
    with torch.device("meta"):
        model = torch.nn.Sequential(ChainCRF.from_tag_names(["O", "B-X", "I-X"]))
    model = model.to_empty(device="cpu") if route == "to_empty" else model
    model[0].load_state_dict(dict(trained.named_parameters()), assign=route == "assign")  # as version 0.2 stored it
    assert torch.equal(model[0].forbidden, trained.forbidden)
    close(model(emissions), trained(emissions))


def test_a_state_dict_brings_its_rules_to_a_layer_that_has_some():
    stored, other, free = *(ChainCRF.from_tag_names(["O", "B-X", "I-X"]) for _ in range(2)), ChainCRF(3)
    stored.forbidden[0, 0] = True
    other.load_state_dict(stored.state_dict())
    assert other.forbidden[0, 0]
    with pytest.warns(UserWarning, match="the stored forbidden.* is left out"):
        free.load_state_dict(stored.state_dict())
    assert free.forbidden is None and torch.equal(free.transitions, stored.transitions)


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("reduction", ["none", "sum", "mean", "token_mean"])
def test_the_stand_in_is_pytorch_crf(batch_first, reduction):
    theirs, ours = torchcrf.CRF(7, batch_first), CRF(7, batch_first)
    ours.load_state_dict(theirs.state_dict())
    given = torch.randn(4, 9, 7), torch.randint(7, (4, 9)), torch.arange(9) < torch.tensor([[9], [1], [4], [6]])
    emissions, tags, mask = given if batch_first else (x.transpose(0, 1) for x in given)
    for masks in ([], [mask]):
        results = [crf(emissions, tags, *masks, reduction=reduction) for crf in (ours, theirs)]
        close(*results, 1e-4)
        assert ours.decode(emissions, *masks) == theirs.decode(emissions, *masks)
    all_close(*(torch.autograd.grad(x.sum(), crf.parameters()) for x, crf in zip(results, (ours, theirs), strict=True)))


@pytest.mark.parametrize("spread", [1, 300])
def test_the_native_recursions_agree_with_torchs_to_the_second_derivative(spread):
    crf, emissions = ChainCRF(5, forbidden=torch.ones(5, 5).tril(-1).bool()), spread * torch.randn(5, 5, 5)

    def results(dtype):
        x = emissions.to(dtype).requires_grad_()
        log_z, leaves = crf.log_partition(x, MASK), (x, crf.transitions)
        first = torch.autograd.grad(log_z @ torch.arange(1.0, 6).to(x), leaves, retain_graph=True)
        again = torch.autograd.grad(log_z.sum(), leaves, create_graph=True)
        with torch.no_grad():
            untracked = crf.marginals(x, MASK), crf.decode(x, MASK).float()
        return log_z, *first, *untracked, *torch.autograd.grad(sum(g.square().sum() for g in again), leaves)

    found = results(torch.float32)
    with use_backend("torch"):
        all_close(found, results(torch.float64), 1e-3)


class Decoder(torch.nn.Module):
    def __init__(self, crf):
        super().__init__()
        self.crf = crf

    def forward(self, emissions, mask):
        return self.crf.decode(emissions, mask)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("exporter", ["torchscript", "dynamo"])
def test_decode_in_onnxruntime_at_other_sizes(exporter, tmp_path):
    if exporter == "dynamo" and torch.__version__ < "2.9":
        pytest.skip("this torch cannot export a scan to ONNX")
    model, names = Decoder(ChainCRF.from_tag_names(["O", "B-X", "I-X", "E-X"])).eval(), ["emissions", "mask"]
    torch.nn.init.normal_(model.crf.transitions)
    sizes = dict.fromkeys(names, {0: "batch", 1: "steps"})  # noqa: RUF024
    options = {"dynamo": exporter == "dynamo", "dynamic_shapes" if exporter == "dynamo" else "dynamic_axes": sizes}
    torch.onnx.export(
        model, (torch.randn(5, 6, 4), torch.ones(5, 6).long()), tmp_path / "m.onnx", input_names=names, **options
    )
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    for mask in (MASK[[0, 1, 2, 4]], torch.rand(3, 40) > 0.2):
        emissions = 3 * torch.randn(*mask.shape, 4)
        (found,) = session.run(None, {"emissions": emissions.numpy(), "mask": mask.long().numpy()})
        assert found.tolist() == model(emissions, mask).tolist()
