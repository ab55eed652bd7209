"""Runs the PTX that Triton compiles through `ptxrun`, an emulator from outside this repository (CRFLAYERS_PTXRUN).

It needs a process without TRITON_INTERPRET. With --wide, the offsets have 64 bits.
"""

import os
import re
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from crflayers.diagnostics.cases import cases
from crflayers.diagnostics.operators import check
from crflayers.ops import triton as backend
from crflayers.ops.triton import launch
from tests.ops.registers import TARGETS, declared_kernels, registers_and_spills

CPU = torch.device("cpu")


def main():
    sys.path.insert(0, str(Path(os.environ["CRFLAYERS_PTXRUN"]).parent))
    with mock.patch.object(sys, "dont_write_bytecode", True):
        import ptxrun

    ptxrun.install(80)
    launch.MAX_NARROW *= "--wide" not in sys.argv
    for case in cases():
        assert [finding for finding in check([case], CPU) if not finding.passed] == []

    results = []
    for ptxrun.REVERSE in (0, 1):
        ptxrun.counts.clear()
        results.append([result for case in cases() for result in case.results(CPU)])
        assert set(ptxrun.counts) == declared_kernels()
    assert all(torch.equal(*pair) for pair in zip(*results, strict=True))

    compiled = list(ptxrun.compiled_seen.values())
    assert [name for name, kernel in compiled if registers_and_spills(kernel, TARGETS["sm_80"])[1]] == []
    vectorised = {name for name, kernel in compiled if "ld.global.v4" in kernel.asm["ptx"]}
    assert vectorised >= {"blur", "carry", "combine", "sum_groups"}

    # A slice that starts 4 bytes on, and a size that 16 divides, compile nothing new.
    rows = torch.rand(32 * 5 + 1)
    for scores in (rows[:35], rows[1:]):
        backend.activate(scores.view(1, -1, 5), 1)
    assert len(ptxrun.compiled_seen) == len(compiled)

    ptxrun.edit = lambda ptx: re.sub(r"setp\.lt\.s", "setp.le.s", ptx)
    with pytest.raises(AssertionError, match="out of bounds"):
        backend.activate(torch.rand(1, 7, 5), 1)
    print(f"{backend.description}: {len(compiled)} compiled variants of {len(declared_kernels())} kernels ran")


if __name__ == "__main__":
    main()
