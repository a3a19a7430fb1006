"""`python -m tdas.cli`, for where the `tdas` script is not on the path."""

from tdas.cli.main import main

raise SystemExit(main())
