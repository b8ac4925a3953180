#!/usr/bin/env bash
# Install torchlda into .venv, and map made-up drifters. Arguments go to `torchlda demo`.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
torchlda demo "$@"
