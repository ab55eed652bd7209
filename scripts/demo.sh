#!/usr/bin/env bash
# Sets everything up and runs the demo.
set -euo pipefail
source "$(dirname "$0")/development/environment.sh"
install_checkout
crflayers demo "$@"
