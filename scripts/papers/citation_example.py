"""Soft constraints on tag counts correct a plain chain, on a made-up citation with made-up scores."""

import torch

from crflayers import ChainCRF
from crflayers.energies import LinearMeasurements

TAGS = ("first", "last", "title", "volume", "year")
SCORES = {
    "A.": (4, 0, 0, 0, 0),
    "Stone": (0, 3, 1, 0, 0),
    "B.": (4, 0, 0, 0, 0),
    "Field": (0, 2, 3, 0, 0),  # a surname that looks like a word of the title
    "Dense": (0, 0, 4, 0, 0),
    "Models": (0, 0, 4, 0, 0),
    "1984": (0, 0, 0, 3, 4),  # a volume that looks like a year
    "2011": (0, 0, 0, 0, 5),
}


def tag() -> dict[str, list[str]]:
    counts = torch.tensor([[-1, 1, 0, 0, 0], [0, 0, 0, 0, -1]])
    rules = LinearMeasurements(counts, minimum=[0, -1], weight=10)  # last − first ≥ 0, and years ≤ 1
    emissions, tagged = torch.tensor([list(SCORES.values())]).float(), {}
    for name, crf in {
        "plain chain": ChainCRF(5),
        "with constraints": ChainCRF(5, terms=[rules], iterations=30),
    }.items():
        for scores in (crf.transitions, crf.start_transitions, crf.end_transitions):
            torch.nn.init.zeros_(scores)
        crf.transitions.data[0, 1] = 0.3  # a last name tends to follow a first name
        tagged[name] = [TAGS[index] for index in crf.decode(emissions)[0]]
    return tagged


if __name__ == "__main__":
    for title, words in {"": list(SCORES), **tag()}.items():
        print(f"{title:18}" + "".join(f"{word:8}" for word in words))
