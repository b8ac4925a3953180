#!/usr/bin/env bash
# Install Debian's Chromium and its driver, unless they are here. The tests of the page need them.
set -euo pipefail
if command -v chromedriver > /dev/null && command -v chromium chromium-browser > /dev/null; then
    exit 0
fi
if [[ $EUID -ne 0 ]] || ! command -v apt-get > /dev/null; then
    echo "Put chromium and chromedriver on the PATH, or run scripts/test.sh to skip their tests." >&2
    exit 2
fi
export DEBIAN_FRONTEND=noninteractive
# Without a sync after each file, unpacking is much faster.
apt=(apt-get -qq -o Acquire::Languages=none -o DPkg::Lock::Timeout=120 -o DPkg::Options::=--force-unsafe-io)
"${apt[@]}" update
"${apt[@]}" install --yes --no-install-recommends chromium chromium-driver > /dev/null
