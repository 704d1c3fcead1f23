"""`python -m jaxsylv`."""

from jaxsylv.cli import main

main()
