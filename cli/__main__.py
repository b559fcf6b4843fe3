"""`python -m lecao.cli`, as the loop starts its processes."""

from . import main

main()
