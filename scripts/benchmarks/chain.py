"""ChainCRF beside pytorch-crf: batch 32, 128 steps, 26 tags, lengths from 64 to 128."""

import torch
from torchcrf import CRF

from crflayers import ChainCRF

from ..common import hardware, parser, print_table, side_by_side


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--device", default="cpu")
    device = options.parse_args().device
    torch.manual_seed(0)
    ours, theirs = ChainCRF(26).to(device), CRF(26, batch_first=True).to(device)
    ours.load_state_dict(theirs.state_dict())
    emissions, tags = (
        torch.randn(32, 128, 26, device=device, requires_grad=True),
        torch.randint(26, (32, 128), device=device),
    )
    mask = (torch.arange(128) < torch.randint(64, 129, (32, 1))).to(device)
    tasks = {
        "likelihood and backward": (
            lambda: ours.log_likelihood(emissions, tags, mask).sum().backward(),
            lambda: theirs(emissions, tags, mask).backward(),
        ),
        "decode": (lambda: ours.decode(emissions, mask), torch.no_grad()(lambda: theirs.decode(emissions, mask))),
    }
    times = {task: side_by_side({"ours": a, "theirs": b}, 30) for task, (a, b) in tasks.items()}
    print(hardware())
    rows = ([task, 1000 * t["ours"], 1000 * t["theirs"], t["theirs"] / t["ours"]] for task, t in times.items())
    print_table(["", "ChainCRF, ms", "pytorch-crf, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
