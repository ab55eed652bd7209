"""The lattice's error against the exact Gaussian filter, on 4,000 points with smooth values in 0 to 1."""

import torch

from crflayers.ops import exact_filter, permutohedral_filter

from ..common import parser, print_table


def row(dims: int) -> list[object]:
    generator = torch.Generator().manual_seed(dims)
    features = torch.randn(1, dims, 4000, generator=generator) * 4 / dims**0.75  # some hundred neighbours each
    values = (torch.randn(4, dims, generator=generator) @ features / 2).sigmoid()
    errors = []
    for normalization in ("symmetric", "row"):
        found, exact = (f(values, features, normalization=normalization) for f in (permutohedral_filter, exact_filter))
        errors.append(f"{(found - exact).norm() / exact.norm():.1%}")
    found, exact = (f(values, features, normalization="none") for f in (permutohedral_filter, exact_filter))
    return [dims, *errors, f"{found.sum() / exact.sum():.2g}"]


if __name__ == "__main__":
    parser(__doc__).parse_args()
    print_table(["features", "relative error, symmetric", "row", 'scale of "none"'], map(row, (1, 2, 3, 5, 9, 20)))
