"""``python -m dppflow``: the command line."""

from dppflow.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
