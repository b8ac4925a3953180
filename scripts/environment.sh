# Sourced by the other scripts. Activates .venv, after creating it from constraints.txt if it is missing or
# out of date. PYTHON names the interpreter to create it with, and EXTRAS the optional dependencies.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Only the modules that are used get compiled, at their first import.
unset PYTHONDONTWRITEBYTECODE

stamp=".venv/installed-${EXTRAS:-none}"
wanted="$(pwd) $(cat pyproject.toml constraints.txt | cksum)"
if ! grep -qsxF "$wanted" "$stamp" .venv/installed-dev; then
    # An environment that exists keeps its interpreter, since a mix of two would not run.
    python="${PYTHON:-$([[ -x .venv/bin/python ]] && realpath .venv/bin/python || echo python3)}"
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "torchlda needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 2
    fi
    echo "Installing into .venv; this takes a few minutes, once." >&2
    "$python" -m venv .venv
    install=(.venv/bin/python -m pip install -qq --no-compile --disable-pip-version-check)
    torch="$(grep '^torch==' constraints.txt)"
    if [[ "${EXTRAS:-}" == dev ]]; then
        # All of constraints.txt is wanted, and uv installs it far faster than pip. It must not
        # fetch PyTorch, as only pip finds a local build. Pip adds below whatever uv could not.
        "${install[@]}" --no-deps "$torch" &
        unpacking=$!
        "${install[@]}" uv -c constraints.txt
        grep -vxF "$torch" constraints.txt |
            .venv/bin/uv pip install -q --python .venv --no-deps --link-mode copy -r - || true
        wait "$unpacking"
    else
        "${install[@]}" "$torch" -c constraints.txt
    fi
    "${install[@]}" -e ".${EXTRAS:+[$EXTRAS]}" -c constraints.txt
    echo "$wanted" > "$stamp"
fi
export PATH="$PWD/.venv/bin:$PATH"
