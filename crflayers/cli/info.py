"""`crflayers info`."""

import argparse

from ..diagnostics.cases import cases
from ..diagnostics.machine import backend_for, software, visible_devices
from ..diagnostics.operators import check
from ..ops import backends


def run(args: argparse.Namespace) -> int:
    print(*software(), sep="\n")
    failed = False
    for device in (devices := visible_devices()):
        name = backend_for(device)
        print(f"{device} tensors use {name}")
        if args.check:
            findings = check(cases()[:2], device)
            passed = all(finding.passed for finding in findings) and name not in backends.failures
            verdict, error = "passed" if passed else "FAILED", max(finding.error for finding in findings)
            print(f"  check {verdict}: outputs and gradients differ by {error:.1e}", backends.failures.get(name, ""))
            failed |= not passed
    if all(device.type != "cuda" for device in devices):
        print("no CUDA or ROCm device is visible")
    return int(failed)
