#!/usr/bin/env bash
# Set up .venv and run the tests. Arguments go to pytest.
source "$(dirname "$0")/common.sh"
run_py test "$@"
