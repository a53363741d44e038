"""`python -m glrl_fast` is `glrl`."""

from glrl_fast.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
