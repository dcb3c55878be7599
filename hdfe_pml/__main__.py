"""`python -m hdfe_pml` is the `hdfe-pml` command."""

from hdfe_pml.cli import main

if __name__ == "__main__":
    main()
