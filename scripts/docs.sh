#!/usr/bin/env bash
# Install torchlda into .venv, and build the manual in build/site. Arguments go to `mkdocs build`.
set -euo pipefail
EXTRAS="docs"
source "$(dirname "$0")/environment.sh"
mkdocs build --strict "$@"
