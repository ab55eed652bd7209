"""Restores a step image at a signal-to-noise ratio of 2 (step height over the noise's deviation)."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from crflayers import GNC, PiecewiseConstantMFA, WeakMembraneMFA, gaussian_filter
from crflayers.io.pictures import sheet, write_picture

from ..common import hardware, parser, print_table, side_by_side


def step_image() -> torch.Tensor:
    y, x = torch.meshgrid(torch.arange(128), torch.arange(128), indexing="ij")
    square, disc = (y - 48).abs().maximum((x - 44).abs()) < 28, (y - 78).square() + (x - 80).square() < 34**2
    return (square.float() + disc)[None, None]


@torch.no_grad()
def main() -> None:
    options = parser(__doc__)
    options.add_argument("--output", type=Path, default=Path("docs/images/restoration.png"))
    output = options.parse_args().output
    clean = step_image()
    noisy = clean + 0.5 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    membrane = WeakMembraneMFA()
    methods: dict[str, Callable] = {
        "noisy": torch.clone,
        "Gaussian blur": partial(gaussian_filter, sigma=2, normalization="row"),
        "constant MFA": PiecewiseConstantMFA(),
        "membrane MFA": membrane,
        "GNC": GNC(),
    }
    restored = {name: method(noisy) for name, method in methods.items()}
    times = side_by_side({name: partial(method, noisy) for name, method in methods.items()}, 5)
    print(hardware())
    print_table(
        ["method", "RMS error", "ms"],
        ([n, f"{(r - clean).square().mean().sqrt():.3f}", f"{1000 * times[n]:.0f}"] for n, r in restored.items()),
    )
    panels = {
        "clean": clean,
        **restored,
        "membrane's edges": 3 * membrane.edges(restored["membrane MFA"]).amax(2) - 0.5,
    }
    greys = [
        ((panel[0, 0] + 0.5) * 85).clamp(0, 255).byte()[..., None].repeat(1, 1, 3).numpy() for panel in panels.values()
    ]
    write_picture(output, sheet(list(panels), [greys]))


if __name__ == "__main__":
    main()
