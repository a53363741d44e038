#!/usr/bin/env bash
# Set up .venv and run the demo.
source "$(dirname "$0")/common.sh"
run_py demo "$@"
