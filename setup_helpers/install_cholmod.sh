#!/usr/bin/env bash
# Install SuiteSparse, and the extra [cholmod] into .venv. scikit-sparse has no wheels and is built here.
source "$(dirname "$0")/common.sh"
if command -v apt-get >/dev/null; then
    apt_install libsuitesparse-dev build-essential
    python=$(find_python)
    headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    [ -f "$headers/Python.h" ] || apt_install python3-dev
elif command -v brew >/dev/null; then
    brew install suite-sparse
    prefix=$(brew --prefix suite-sparse)
    export SUITESPARSE_INCLUDE_DIR="$prefix/include/suitesparse" SUITESPARSE_LIBRARY_DIR="$prefix/lib"
else
    echo "Neither apt-get nor brew is here, so SuiteSparse and its headers must be installed already." >&2
fi
install_with cholmod
python -c 'import sksparse.cholmod' && echo 'solver="cholesky" is ready.'
