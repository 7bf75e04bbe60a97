#!/bin/sh
# Print a Python that is 3.12 or newer and can make a virtual environment.
# $PYTHON is used if it is set. Otherwise PATH is searched, then pyenv.

suitable() {
    "$1" -c 'import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

if [ -n "${PYTHON:-}" ]; then
    suitable "$PYTHON" && echo "$PYTHON" && exit 0
    echo "PYTHON=$PYTHON is not a Python 3.12 or newer with the venv module." >&2
    exit 1
fi

pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}
# Older releases come first, since numba supports a new Python some months after it appears.
for candidate in python3.12 python3.13 python3.14 python3 python \
    "$pyenv_root"/versions/3.*/bin/python3; do
    suitable "$candidate" && echo "$candidate" && exit 0
done

printf '%s\n' >&2 \
    "pymlfa needs Python 3.12 or newer with the venv module, and found none on PATH or in pyenv." \
    "Install one, for example with 'pyenv install 3.12' or 'apt install python3.12-venv'," \
    "or name it: make PYTHON=/path/to/python3.12"
exit 1
