#!/usr/bin/env bash
# Install torchlda into .venv, and run the tests. Arguments go to pytest.
set -euo pipefail
EXTRAS="test"
source "$(dirname "$0")/environment.sh"
python -m pytest -q "$@"
