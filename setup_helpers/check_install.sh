#!/usr/bin/env bash
# Install the last commit outside the checkout, from a wheel and from its git URL, and run it there.
# Arguments are the interpreters to try.
source "$(dirname "$0")/common.sh"
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
[ $# -gt 0 ] || set -- "$(find_python)"
git clone --quiet "$checkout" "$scratch/clone"
cd "$scratch"

for python in "$@"; do
    for source in wheel "git+file://$checkout"; do
        echo "== $("$python" --version), from ${source%%+*}"
        "$python" -m venv --clear venv
        if [ "$source" = wheel ]; then
            venv/bin/pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir wheels ./clone
            source=$(echo wheels/*.whl)
        fi
        venv/bin/pip install --quiet --disable-pip-version-check "$source"
        ls venv/lib/python*/site-packages/glrl_fast/py.typed >/dev/null
        venv/bin/glrl demo | grep 'fits better'
        venv/bin/glrl demo --write district >/dev/null
        venv/bin/glrl fit district district/trips.csv --model district/local.toml | grep 'Converged *yes'
        rm -r district
    done
done
