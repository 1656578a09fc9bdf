"""`python -m oasis_rt`: the command line, for where `oasis-rt` is not on the PATH."""

from oasis_rt.cli.main import main

if __name__ == "__main__":
    main(prog_name="oasis-rt")
