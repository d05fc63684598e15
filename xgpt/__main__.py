"""Runs the `xgpt` command for `python -m xgpt`."""

from xgpt.cli.main import main

raise SystemExit(main())
