"""`python -m kalmq`."""

from kalmq.cli.main import main

main()
