# Sourced by the other scripts. Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

find_python() {
    for candidate in ${PYTHON:-python3 python python3.13 python3.12 python3.11}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "glrl_fast needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
    return 1
}

# Call run.py, with the Python of .venv if that works.
run_py() {
    local python=.venv/bin/python
    "$python" -m pip --version >/dev/null 2>&1 || python=$(find_python)
    "$python" setup_helpers/run.py "$@"
}

# Install the checkout, with the extras in $1, into .venv, and activate that.
install_with() {
    run_py install "$1"
    source .venv/bin/activate
}

# Install the Debian packages that are missing.
apt_install() {
    local missing=() as_root=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}
