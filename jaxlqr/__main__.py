"""python -m jaxlqr."""

from jaxlqr.cli import main

if __name__ == "__main__":
    main()
