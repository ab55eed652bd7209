"""Table 3 of the non-local energies paper: letter accuracy on the handwriting set, by cross-validation.

Each fold fits a chain on the other nine, then trains it on with each energy by the surrogate likelihood.
"""

import copy
import statistics
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from crflayers import ChainCRF
from crflayers.energies import MeanMapWeight, NearestCounts, NearestWord

from ..common import data_folder, parser, print_table

BARE, STOCHASTIC = "chain without start and end scores", "chain by per-example SGD"
PAPER = {
    STOCHASTIC: 84.93,
    BARE: 84.93,
    "chain": 84.93,
    "unigram": 94.01,
    "unigram, mean map": 94.96,
    "word": 98.26,
    "word, mean map": 98.83,
}
Words = tuple[Tensor, Tensor]  # pixels (B,T,128), and letters (B,T) padded with -100


class Reader(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.linear, self.crf = nn.Linear(128, 26), ChainCRF(26)

    def loss(self, pixels: Tensor, letters: Tensor) -> Tensor:
        return -self.crf.log_likelihood(self.linear(pixels), letters, features=pixels).mean()

    def accuracy(self, pixels: Tensor, letters: Tensor) -> float:
        real = letters >= 0
        return (
            100 * (self.crf.decode(self.linear(pixels), real, features=pixels) == letters)[real].float().mean().item()
        )


def load() -> tuple[Tensor, Tensor, Tensor]:
    data = np.load(data_folder("ocr") / "letters.npz")
    lengths = np.diff(data["word_offsets"]).tolist()
    pixels = pad_sequence(list(torch.tensor(data["pixels"]).flatten(1).float().split(lengths)), True)
    letters = pad_sequence(list(torch.tensor(data["labels"]).long().split(lengths)), True, -100)
    return pixels, letters, torch.tensor(data["word_folds"])


def bare_reader() -> Reader:
    """Only what the paper describes: pixel weights and bigrams."""
    reader = Reader()
    for scores in (reader.crf.start_transitions, reader.crf.end_transitions):
        scores.requires_grad_(False).zero_()
    return reader


def fit_chain_by_sgd(train: Words, epochs: int, rate: float) -> Reader:
    """Algorithm 3 without an energy: one word a step, at a constant rate. The paper gives neither number."""
    reader, (pixels, letters) = bare_reader(), train
    optimizer = torch.optim.SGD([p for p in reader.parameters() if p.requires_grad], rate)
    for index in torch.randint(len(pixels), (epochs * len(pixels), 1)):
        optimizer.zero_grad()
        reader.loss(pixels[index], letters[index]).backward()
        optimizer.step()
    return reader


def fit_chain(train: Words, steps: int, with_ends: bool = True) -> Reader:
    reader = Reader() if with_ends else bare_reader()
    optimizer = torch.optim.LBFGS(
        [p for p in reader.parameters() if p.requires_grad],
        max_iter=steps,
        history_size=20,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = reader.loss(*train) + 0.5 * sum(p.square().sum() for p in reader.parameters()) / len(train[0])
        loss.backward()
        return loss

    optimizer.step(closure)
    return reader


def fit_energy(chain: Reader, name: str, train: Words, epochs: int, iterations: int, learning: str) -> Reader:
    pixels, letters = train
    weight = MeanMapWeight(128, bandwidth=6.0, initial=2.0) if "mean map" in name else 2.0
    words = [row[row >= 0].tolist() for row in letters.unique(dim=0)]
    energy = (NearestWord if "word" in name else NearestCounts)(words, weight=weight)
    reader = copy.deepcopy(chain)
    reader.crf = ChainCRF(26, terms=[energy], iterations=iterations, learning=learning)
    reader.crf.load_state_dict(chain.crf.state_dict(), strict=False)
    base = [p for key, p in reader.named_parameters() if ".terms." not in key]
    optimizer = torch.optim.Adam([{"params": base, "lr": 0.01}, {"params": energy.parameters(), "lr": 0.05}])
    batches = [batch for _ in range(epochs) for batch in torch.randperm(len(pixels)).split(128)]
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        reader.loss(pixels[batch], letters[batch]).backward()
        optimizer.step()
        schedule.step()
    return reader


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folds", type=int, default=10, help="how many of the ten to run")
    options.add_argument("--chain-steps", type=int, default=80, help="of L-BFGS")
    options.add_argument("--sgd-epochs", type=int, default=3)
    options.add_argument("--sgd-rate", type=float, default=0.05)
    options.add_argument("--epochs", type=int, default=2)
    options.add_argument("--iterations", type=int, default=10)
    options.add_argument("--learning", choices=["surrogate", "unrolled"], default="surrogate")
    options.add_argument("--models", nargs="+", choices=PAPER, default=list(PAPER))
    args = options.parse_args()
    pixels, letters, folds = load()
    scores: dict[str, list[float]] = {name: [] for name in args.models}

    def rows() -> Iterator[list[object]]:
        for fold in range(args.folds):
            torch.manual_seed(fold)
            train, test = ((pixels[part], letters[part]) for part in (folds != fold, folds == fold))
            chain = Reader() if args.models == [STOCHASTIC] else fit_chain(train, args.chain_steps)
            for name, column in scores.items():
                reader = fit_chain(train, args.chain_steps, with_ends=False) if name == BARE else chain
                if name == STOCHASTIC:
                    reader = fit_chain_by_sgd(train, args.sgd_epochs, args.sgd_rate)
                elif not name.startswith("chain"):
                    reader = fit_energy(chain, name, train, args.epochs, args.iterations, args.learning)
                column.append(reader.accuracy(*test))
            yield [fold, *(column[-1] for column in scores.values())]
        yield ["mean", *map(statistics.mean, scores.values())]
        yield ["± 95%", *(2.26 * statistics.pstdev(column) / 3 for column in scores.values())]  # for ten folds
        yield ["paper", *map(PAPER.get, scores)]

    print_table(["fold", *scores], rows())


if __name__ == "__main__":
    main()
