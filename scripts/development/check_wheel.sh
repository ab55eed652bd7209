#!/usr/bin/env bash
# Installs the package as users do and runs it outside the checkout: from a wheel built out of the
# source distribution, and from a git URL without a compiler. Needs the environment of scripts/test.sh.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
cd "$(dirname "$0")/../.."
checkout=$PWD
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

# From a copy, since building writes beside the sources.
mkdir "$folder/source"
git ls-files -z --cached --others --exclude-standard | tar --null --files-from - --ignore-failed-read -c | tar -x -C "$folder/source"
"${PYTHON:-python3}" -m venv "$folder/venv"
"$folder/venv/bin/pip" install --quiet build
# Unoptimised, which is far quicker: this checks the packaging, and the tests run the optimised kernels.
printf '#!/bin/sh\nexec %s "$@" -O0\n' "${CXX:-c++}" > "$folder/compiler"
chmod +x "$folder/compiler"
CC=$folder/compiler CXX=$folder/compiler "$folder/venv/bin/python" -m build --outdir "$folder/dist" "$folder/source" > "$folder/build.log" 2>&1 || { cat "$folder/build.log"; exit 1; }

# This second environment borrows the first one's dependencies, but not its editable crflayers.
use_installed
site_packages() { "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
site_packages python > "$(site_packages "$folder/venv/bin/python")/dependencies.pth"
install() { "$folder/venv/bin/pip" install --quiet --no-deps --force-reinstall "$1"; }
crflayers="$folder/venv/bin/crflayers"
python=$(command -v python)

cd "$folder"
"$python" - dist/*.whl <<'PYTHON'
import sys, zipfile
names = {name.split("/")[0] for name in zipfile.ZipFile(sys.argv[1]).namelist() if ".dist-info" not in name}
sys.exit(0 if names == {"crflayers"} else f"the wheel installs {names}")
PYTHON
install dist/*.whl
"$crflayers" info --check | tee /dev/stderr | grep "cpu tensors use native" > /dev/null
"$crflayers" demo --steps 3
"$crflayers" train experiment=smoke trainer.max_steps=2 trainer.enable_progress_bar=false output_dir=run
test -f demo.png -a -f run/checkpoints/last.ckpt

CC=false CXX=false install "git+file://$checkout"
"$crflayers" info | grep "native  not available"
"$crflayers" demo --steps 3
echo "the wheel and the install without a compiler both work"
