"""Factors on a sparse graph, in time and memory linear in their tables."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..ops.structures import IMPOSSIBLE
from .base import EnergyModule, Inputs, QuadraticTerm, Term, bind

_PENALTY_MARGIN = 10.0


def _contract_last(tables: Tensor, rows: Tensor, order: int) -> Tensor:
    """Sums the last of the `order` label axes of (..., m, L₁, ..., Lₖ) against (..., m, Lₖ)."""
    if rows.shape[-1] <= 4 or order != 2:  # matrix products are slow on tiny matrices
        return (tables * rows.unflatten(-1, (*[1] * (order - 1), rows.shape[-1]))).sum(-1)
    return torch.einsum("...mst,...mt->...ms", tables, rows)


class Factors(Term):
    """m factors of one order k: Σ_f Σ_s tables[f, s₁, ..., sₖ] Πⱼ x[scopes[j, f], sⱼ].

    Args:
        scopes: (k, m) node indices, distinct within a factor.
        tables: (..., m, L₁, ..., Lₖ) energies. An axis may be shorter than the model's label count.
            +inf forbids a combination. In a layer, a Parameter is learned, and factors on padding are left out.
    """

    def __init__(self, scopes: Tensor, tables: Tensor) -> None:
        if scopes.dim() != 2 or scopes.is_floating_point() or len(scopes) == 0:
            raise ValueError(
                f"scopes must be integers of shape (order, factors), got {scopes.dtype} {tuple(scopes.shape)}"
            )
        self.order = len(scopes)
        if tables.dim() <= self.order or tables.shape[-self.order - 1] != scopes.shape[1]:
            raise ValueError(
                f"{scopes.shape[1]} factors over {self.order} nodes need tables (..., {scopes.shape[1]}"
                f"{', L' * self.order}), got {tuple(tables.shape)}"
            )
        if (scopes.sort(0).values.diff(dim=0) == 0).any():
            raise ValueError("a factor or edge names one node twice; put that energy in the unary term")
        if (tables.isnan() | tables.isneginf()).any():
            raise ValueError("energies must not be NaN or -inf (+inf forbids a state)")
        self._hold(scopes.long().to(tables.device), tables, tables.isinf() if tables.isinf().any() else None)

    def _hold(self, nodes: Tensor, tables: Tensor, forbidden: Tensor | None) -> None:
        self.order, self.nodes, self.tables, self.forbidden = len(nodes), nodes, tables, forbidden
        self.batch_shape = tables.shape[: -self.order - 1]

    @staticmethod
    def _unchecked(nodes: Tensor, tables: Tensor, forbidden: Tensor | None) -> "Factors":
        """The checks would wait for a GPU."""
        factors = object.__new__(Edges if len(nodes) == 2 else Factors)
        factors._hold(nodes, tables, forbidden)
        return factors

    def as_module(self) -> nn.Module:
        return _HeldFactors(self)

    def spread(self, nodes: int) -> Tensor:
        """(..., nodes): how much these factors' finite energies can change when one node changes."""
        finite = self.tables.nan_to_num(posinf=0).flatten(-self.order)
        ranges = finite.amax(-1).clamp(min=0) - finite.amin(-1).clamp(max=0)
        return ranges.new_zeros(*self.batch_shape, nodes).index_add(-1, self.nodes.flatten(), ranges.tile(self.order))

    def softened(self, penalty: Tensor, like: Tensor) -> "Factors":
        """The term that solvers see: in the dtype of `like`, with a finite penalty on what is forbidden."""
        tables = self.tables.to(like)
        if self.forbidden is not None:
            tables = tables.where(~self.forbidden, penalty[(..., *[None] * (self.order + 1))])
        return self._unchecked(self.nodes, tables, self.forbidden)

    def scopes(self) -> Tensor:
        return self.nodes

    def lookup(self, labels: Tensor) -> Tensor:
        """(..., m): each factor's energy under (..., n) labels."""
        index = torch.zeros_like(labels[..., self.nodes[0]])
        for nodes, size in zip(self.nodes, self.tables.shape[-self.order :], strict=True):
            index = index * size + labels[..., nodes]
        return self.tables.flatten(-self.order).expand(*index.shape, -1).gather(-1, index[..., None])[..., 0]

    def _rows(self, x: Tensor) -> list[Tensor]:
        sizes = self.tables.shape[-self.order :]
        return [x[..., :size].index_select(-2, nodes) for nodes, size in zip(self.nodes, sizes, strict=True)]

    def _message(self, tables: Tensor, rows: list[Tensor], target: int) -> Tensor:
        tables = tables.movedim(target - self.order, -self.order)
        others = rows[:target] + rows[target + 1 :]
        for order in range(self.order, 1, -1):
            tables = _contract_last(tables, others[order - 2], order)
        return tables

    def _expectation(self, tables: Tensor, x: Tensor) -> Tensor:
        rows = self._rows(x)
        return (self._message(tables, rows, 0) * rows[0]).sum((-2, -1))

    def value(self, x: Tensor) -> Tensor:
        return self._expectation(self.tables, x)

    def exact_value(self, x: Tensor) -> Tensor:
        if self.forbidden is None:
            return self.value(x)
        clashes = self._expectation(self.forbidden.to(x), (x > 0).to(x))
        return self.value(x).masked_fill(clashes > 0, torch.inf)

    def gradient(self, x: Tensor) -> Tensor:
        rows, gradient = self._rows(x), torch.zeros_like(x)
        for target, nodes in enumerate(self.nodes):
            message = self._message(self.tables, rows, target).expand_as(rows[target])
            if message.shape[-1] < x.shape[-1]:
                message = pad(message, (0, x.shape[-1] - message.shape[-1]))
            gradient = gradient.scatter_add(-2, nodes[:, None].expand_as(message), message)
        return gradient


class Edges(Factors, QuadraticTerm):
    """Factors of order two."""


def with_penalties(factors: Sequence[Factors], stakes: Tensor, like: Tensor) -> list[Factors]:
    """Solvers see a forbidden combination as a penalty above anything that one node can gain.

    `stakes` are (..., nodes): how much the rest of the energy can change when one node changes.
    """
    spread = sum((group.spread(stakes.shape[-1]).to(stakes) for group in factors), stakes)
    return [group.softened(spread.amax(-1) + _PENALTY_MARGIN, like) for group in factors]


class _HeldFactors(EnergyModule):
    """Lets the tables move, cast and train with their layer."""

    nodes: Tensor
    tables: Tensor

    def __init__(self, factors: Factors) -> None:
        super().__init__()
        self.register_buffer("nodes", factors.nodes, persistent=False)
        if isinstance(factors.tables, nn.Parameter):
            self.tables = factors.tables
            self._starts = {"tables": factors.tables.detach().cpu().clone()}
        else:
            self.register_buffer("tables", factors.tables, persistent=False)
        self.forbids = factors.forbidden is not None
        self.span = (int(factors.nodes.min()), int(factors.nodes.max())) if factors.nodes.numel() else (0, 0)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if isinstance(self.tables, nn.Parameter):  # version 0.1 did not store them
            state_dict.setdefault(prefix + "tables", self.tables)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def bind(self, inputs: Inputs) -> Factors:
        tables, order = self.tables, len(self.nodes)
        if max(tables.shape[-order:]) > inputs.labels:
            raise ValueError(f"the factors' tables are {tuple(tables.shape)}, but the model has {inputs.labels} labels")
        if self.span[0] < 0 or (inputs.nodes is not None and self.span[1] >= inputs.nodes):
            raise ValueError(
                f"the factors name nodes {self.span[0]} to {self.span[1]}, but the input has {inputs.nodes}"
            )
        if inputs.mask is not None:
            tables = tables.where(inputs.mask[:, self.nodes].all(1)[(..., *[None] * order)], 0)
        return Factors._unchecked(self.nodes, tables, tables.isinf() if self.forbids else None)


def bind_all(
    modules: Sequence[nn.Module] | nn.ModuleList, inputs: Inputs, scores: Tensor, couplings: Sequence[Tensor]
) -> list[Term]:
    """A layer's terms for one call. `couplings` are its own pairwise scores, of which a node meets about two."""
    terms = [bind(module, inputs._replace(nodes=scores.shape[-2])) for module in modules]
    factors = [term for term in terms if isinstance(term, Factors)]
    if not factors:
        return terms
    own = scores.where(scores > IMPOSSIBLE / 2, 0).abs().amax(-1)
    stakes = 2 * own + sum(4 * table.where(table > IMPOSSIBLE / 2, 0).abs().max() for table in couplings)
    return [*(term for term in terms if not isinstance(term, Factors)), *with_penalties(factors, stakes, scores)]
