"""`python -m xgpt` is the `xgpt` command."""

from xgpt.cli.main import main

raise SystemExit(main())
