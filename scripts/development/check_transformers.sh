#!/usr/bin/env bash
# Runs the tests with transformers under another release of it: by default the last of version 4.
# It needs the environment that scripts/test.sh installs.
set -euo pipefail
cd "$(dirname "$0")/../.."
source scripts/development/environment.sh
use_installed
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
pip install --quiet --no-compile --target "$folder/packages" "${1:-transformers<5}" 2> "$folder/log" || { cat "$folder/log"; exit 1; }
export PYTHONPATH=$folder/packages PYTEST_DISABLE_PLUGIN_AUTOLOAD=1  # those of the hidden packages would not load
python -c "import transformers; print('transformers', transformers.__version__)"
pytest --quiet --disable-warnings -p no:cacheprovider --basetemp "$folder/tests" tests/layers/test_transformers.py
