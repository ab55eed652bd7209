"""What solvers rely on in every domain, against enumeration."""

import pytest
import torch

from crflayers.domains.chain import Chain
from crflayers.domains.simplex import Simplices
from crflayers.domains.tree import Tree
from tests.helpers import close, labellings

PARENTS = {"simplices": [-1] * 4, "chain": [-1, 0, 1, 2], "tree": [1, -1, 1, 0]}


@pytest.mark.parametrize("kind", PARENTS)
def test_oracle_energy_entropy_and_decoding(kind):
    scores, transitions, states = torch.randn(1, 4, 3).double(), torch.randn(3, 3).double(), labellings(4, 3)
    mask, parents = torch.ones(1, 4, dtype=torch.bool), torch.tensor([PARENTS[kind]])
    domain = {"simplices": Simplices(), "chain": Chain(transitions, mask), "tree": Tree(transitions, parents, mask)}[
        kind
    ]
    pairs = [transitions[states[:, above], states[:, node]] for node, above in enumerate(PARENTS[kind]) if above >= 0]
    own = -sum(pairs, torch.zeros(len(states)))
    p = (scores[0, range(4), states].sum(1) - own).softmax(0)
    marginals, best = domain.marginals(scores), states[p.argmax()][None]
    close(marginals[0], torch.einsum("n,ntl->tl", p, torch.eye(3).double()[states]))
    close(domain.free_energy(marginals, scores)[0], p @ (own + p.log()))
    assert torch.equal(domain.decode(marginals, scores), best)
    close(domain.indicator(best, scores), torch.eye(3)[best])
    close(torch.as_tensor(domain.energy(best)).sum(), own[p.argmax()])
