#!/bin/sh
# Usage: [PYTHON=...] scripts/make-venv.sh EXTRAS
# Builds .venv on a DOLFINx that is already installed, or else on the binary wheels.
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "dolfinx-qvi: $*" >&2
    exit 1
}

# Prints the first interpreter that runs this code without error.
find_python() {
    if [ -n "${PYTHON:-}" ]; then
        set -- "$1" "$PYTHON"
    else
        set -- "$1" python3 python python3.12 python3.13 python3.14 /usr/bin/python3 \
            "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python
    fi
    code=$1
    shift
    for candidate; do
        if "$candidate" -c "$code" >/dev/null 2>&1; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# Whatever a failed attempt has left is made anew.
if [ ! -f .venv/stack ] || ! ls .venv/has-* >/dev/null 2>&1; then
    if python=$(find_python "exec(open('dolfinx_qvi/_environment.py', 'rb').read())"); then
        stack=installed
    elif python=$(find_python "import sys; sys.exit(sys.version_info < (3, 12))"); then
        stack=wheels
        [ "$(uname -sm)" = "Linux x86_64" ] ||
            fail "the DOLFINx wheels need Linux on x86-64. Install DOLFINx first, as by conda."
    else
        fail "found no Python 3.12 or later, and none with DOLFINx 0.10 or later. Install one, or set PYTHON."
    fi

    compiler=${CC:-$("$python" -c "import sysconfig; print(sysconfig.get_config_var('CC'))")}
    command -v "${compiler%% *}" >/dev/null ||
        fail "the C compiler '${compiler%% *}' is missing. On Debian: apt install gcc"
    [ -f "$("$python" -c "import sysconfig; print(sysconfig.get_path('include'))")/Python.h" ] ||
        fail "the headers of $python are missing. On Debian: apt install python3-dev"

    if "$python" -c "import os, sys; sys.exit(not os.path.samefile(sys.prefix, '.venv'))" 2>/dev/null; then
        echo "Using .venv as it is, with DOLFINx from: $stack"
    else
        "$python" -c "import ensurepip" 2>/dev/null ||
            fail "$python cannot make virtual environments. On Debian: apt install python3-venv"
        echo "Building .venv with $python and DOLFINx from: $stack"
        rm -f .venv/bin/python* .venv/lib/*/site-packages/dolfinx_stack.pth
        "$python" -m venv .venv
        [ $stack = wheels ] || "$python" scripts/link_stack.py .venv
    fi
    echo $stack >.venv/stack
fi

extras=$1
[ "$(cat .venv/stack)" = installed ] || extras=wheels,$extras
echo "Installing dolfinx-qvi[$extras]"
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$extras]"
