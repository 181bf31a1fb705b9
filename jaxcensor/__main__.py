"""``python -m jaxcensor`` is the command line."""

from jaxcensor._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
