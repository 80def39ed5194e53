"""``python -m pp_mer`` is ``pp-mer``."""

from pp_mer.cli import main

if __name__ == "__main__":
    main()
