"""Runs a script under real CuPy, with its kernels on the host."""

import argparse
import runpy
import sys

from tests.ptx_on_host import install

parser = argparse.ArgumentParser(prog="python -m tests.ptx_on_host", description=__doc__)
parser.add_argument("--cache", help="a folder that keeps compiled kernels for the next run")
parser.add_argument("script")
parser.add_argument("arguments", nargs=argparse.REMAINDER)
options = parser.parse_args()
install(options.cache)
sys.argv = [options.script, *options.arguments]
runpy.run_path(options.script, run_name="__main__")
