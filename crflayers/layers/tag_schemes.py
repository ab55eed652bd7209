"""Which transitions the BIO and BIOES schemes forbid."""

import re
from collections.abc import Iterable

import torch
from torch import Tensor

SCHEMES = ("BIO", "BIOES")
_TAG = re.compile(r"(?i)([BIMELSU])(?:[-_](.+))?|O")
_SYNONYMS = {"M": "I", "L": "E", "U": "S"}  # of BMES and BILOU


def _parsed(name: str) -> tuple[str, str | None]:
    if not isinstance(name, str) or (match := _TAG.fullmatch(name)) is None:
        raise ValueError(f"the tag {name!r} is not O, or B, I, E or S with a type, such as B-PER")
    position = (match[1] or "O").upper()
    return _SYNONYMS.get(position, position), match[2]


def forbidden_by_scheme(names: Iterable[str], scheme: str | None = None) -> dict[str, Tensor]:
    """ChainCRF's three rules. By default the scheme is BIOES if any tag ends a span or is a single one."""
    tags = list(map(_parsed, names))
    marks_ends = any(position in "ES" for position, _ in tags)
    if not tags or len(set(tags)) < len(tags):
        raise ValueError("the tags' names must be at least one, and all differ")
    if scheme not in (None, *SCHEMES):
        raise ValueError(f"scheme must be one of {', '.join(SCHEMES)}; got {scheme!r}")
    if scheme not in (None, SCHEMES[marks_ends]):
        raise ValueError(f"the scheme is {scheme}, but {'some' if marks_ends else 'no'} tags begin with E or S")
    for position, kind in tags:
        if position in "IE" and ("B", kind) not in tags:
            raise ValueError(f"no span of the type {kind} can begin, since it has no B tag")

    def may_follow(before: tuple[str, str | None], after: tuple[str, str | None]) -> bool:
        if after[0] in "IE":
            return before[0] in "BI" and before[1] == after[1]
        return not (marks_ends and before[0] in "BI")

    outside = "O", None
    rules = {
        "forbidden": [[not may_follow(before, after) for after in tags] for before in tags],
        "forbidden_start": [not may_follow(outside, tag) for tag in tags],
        "forbidden_end": [not may_follow(tag, outside) for tag in tags],
    }
    return {name: torch.tensor(rule, device="cpu") for name, rule in rules.items()}
