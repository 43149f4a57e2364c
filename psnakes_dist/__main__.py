"""`python -m psnakes_dist` is the `psnakes` command."""

from psnakes_dist.cli.main import main

if __name__ == "__main__":
    main()
