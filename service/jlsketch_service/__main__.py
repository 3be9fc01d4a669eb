"""`python -m jlsketch_service` is the `jlsketch` command."""

from jlsketch_service.cli import main

main()
