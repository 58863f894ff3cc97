"""``python -m roughpricer``."""

from roughpricer.cli import main

if __name__ == "__main__":
    main()
