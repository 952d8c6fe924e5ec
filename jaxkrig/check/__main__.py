"""The command `python -m jaxkrig.check`."""

from ._report import main

raise SystemExit(main())
