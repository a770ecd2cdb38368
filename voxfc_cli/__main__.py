"""`python -m voxfc_cli`, which job scripts use so that they need no PATH."""

from voxfc_cli.cli.main import main

if __name__ == "__main__":
    main()
