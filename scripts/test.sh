#!/usr/bin/env bash
# Sets everything up, then lints, checks types and tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
install_checkout "[dev]"
use_installed
ruff check .
ruff format --check .
mypy
pytest --quiet --numprocesses 2 --dist worksteal "$@"
