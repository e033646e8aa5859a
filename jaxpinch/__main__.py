"""`python -m jaxpinch`."""

from jaxpinch.cli.main import main

if __name__ == "__main__":
    main()
