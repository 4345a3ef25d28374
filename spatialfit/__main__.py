"""`python -m spatialfit`."""

from spatialfit.cli import main

if __name__ == "__main__":
    main()
