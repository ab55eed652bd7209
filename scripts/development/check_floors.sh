#!/usr/bin/env bash
# Checks the oldest versions that pyproject.toml admits, and every Triton that a supported torch ships.
#   tests    runs the tests on Python 3.10, with each `name>=version` of pyproject.toml at that version
#   tritons  compiles every kernel with each Triton, for three architectures
# By default it does both. It needs Linux and python3.10 ($PYTHON), and keeps 12 GB of packages in $FLOORS.
# For AMD, Triton 3.2 to 3.4 call a linker that only ROCm ships: install LLD 19, or name it in $TRITON_HIP_LLD_PATH.
set -euo pipefail
cd "$(dirname "$0")/../.."
FLOORS=${FLOORS:-$PWD/.floors}
TRITONS=${TRITONS:-3.2 3.3 3.4 3.5 3.6 3.7 3.8}
export TRITON_HIP_LLD_PATH=${TRITON_HIP_LLD_PATH:-$(command -v ld.lld-19 ld.lld | head -1)}
unset PYTHONDONTWRITEBYTECODE

# From a copy, since an editable install compiles beside the sources.
mkdir -p "$FLOORS/source"
git ls-files -z --cached --others --exclude-standard | tar --null --files-from - --ignore-failed-read -c | tar -x -C "$FLOORS/source"
cd "$FLOORS/source"
[ -x ../venv/bin/pip ] || "${PYTHON:-python3.10}" -m venv ../venv
export PATH="$FLOORS/venv/bin:$PATH"
grep -v '^requires' pyproject.toml | grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+' | tr -d '"' | sed 's/>=/==/' > ../floors.txt
pip install --quiet --no-compile --constraint ../floors.txt --editable ".[dev]"
echo "$(python --version) with $(xargs < ../floors.txt)"

failed=()
for stage in ${*:-tests tritons}; do
  case $stage in
    tests) pytest --quiet --numprocesses "${JOBS:-2}" --dist worksteal || failed+=(tests) ;;
    tritons)
      for version in $TRITONS; do
        folder=$FLOORS/triton-$version
        [ -d "$folder" ] || pip install --quiet --no-compile --no-deps --target "$folder" "triton==$version.*"
        PYTHONPATH=$folder python -m tests.ops.registers --channels 21 300 || failed+=("Triton $version")
      done
      ;;
    *) echo "unknown stage $stage; choose from tests, tritons" >&2; exit 2 ;;
  esac
done
[ ${#failed[@]} = 0 ] || { echo "failed: ${failed[*]}"; exit 1; }
echo "all passed"
