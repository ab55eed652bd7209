"""Builds the wheels for Linux x86-64 and aarch64, macOS arm64 and Windows x86-64, all on one Linux machine.

It needs the extra `release`, and publishes nothing. `scripts.development.check_foreign` runs the result.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from ..common import parser

ROOT = Path(__file__).parents[2]
ZIG = [sys.executable, "-m", "ziglang"]
X86 = {"baseline": "x86_64", "avx2": "x86_64_v3", "avx512": "x86_64_v4"}


class Platform(NamedTuple):
    target: str  # zig's
    tag: str
    suffix: str
    processors: dict[str, str]  # by instruction set


PLATFORMS = {
    "linux-x86_64": Platform("x86_64-linux-gnu.2.28", "manylinux_2_28_x86_64", ".so", X86),
    "linux-aarch64": Platform("aarch64-linux-gnu.2.28", "manylinux_2_28_aarch64", ".so", {"baseline": "generic"}),
    "macos-arm64": Platform("aarch64-macos.11.0", "macosx_11_0_arm64", ".dylib", {"baseline": "apple_m1"}),
    "windows-x86_64": Platform("x86_64-windows-gnu", "win_amd64", ".dll", X86),
}


def run(*command: object, **options: object) -> None:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)  # type: ignore[call-overload]
    if result.returncode:
        sys.exit(result.stdout + result.stderr)


def unpacked_without_libraries(scratch: Path) -> Path:
    """From a copy of the tracked files, and with a compiler that fails."""
    for name in subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")[:-1]:
        (scratch / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(ROOT / name, scratch / "source" / name)
    environment = os.environ | {"CC": "false", "CXX": "false"}
    run(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, scratch / "source", env=environment)
    run(sys.executable, "-m", "wheel", "unpack", "--dest", scratch / "unpacked", next(scratch.glob("*.whl")))
    return next((scratch / "unpacked").iterdir())


def build(platform: Platform, contents: Path, scratch: Path, output: Path) -> None:
    tree = shutil.copytree(contents, scratch / platform.tag)
    for instruction_set, processor in platform.processors.items():
        library = scratch / f"_{instruction_set}{platform.suffix}"
        compiler, compiled = [*ZIG, "c++", "-target", platform.target, "-O3"], scratch / "api.o"
        flags = ["-std=c++17", "-g0", "-fPIC", "-fvisibility=hidden", f"-mcpu={processor}"]
        run(*compiler, *flags, "-c", ROOT / "crflayers/ops/native/src/api.cpp", "-o", compiled)
        run(*compiler, "-s", "-shared", compiled, "-o", library)  # apart, or zig builds libc++ for each processor
        shutil.move(library, tree / "crflayers/ops/native")
    metadata = next(tree.glob("*.dist-info/WHEEL"))
    metadata.write_text(re.sub(r"(?m)^Tag: .*", f"Tag: py3-none-{platform.tag}", metadata.read_text()))
    output.mkdir(parents=True, exist_ok=True)
    run(sys.executable, "-m", "wheel", "pack", "--dest-dir", output, tree)
    print(*output.glob(f"*{platform.tag}.whl"), flush=True)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--platforms", nargs="+", choices=PLATFORMS, default=list(PLATFORMS))
    options.add_argument("--output", type=Path, default=ROOT / "dist")
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        unpacked = unpacked_without_libraries(Path(folder))
        for name in args.platforms:
            build(PLATFORMS[name], unpacked, Path(folder), args.output)
