"""Finds the program that the package ships, and is the `gaggle` command.

It lies outside the package so that a command does not wait for the package's imports.
"""

import os
import signal
import sys

PATH = os.path.join(os.path.dirname(os.path.abspath(__file__)), "gaggle", "bin", "gaggle")


def main() -> None:
    # Python ignores these two, and the program's tasks would inherit that.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    try:
        os.execv(PATH, [PATH, *sys.argv[1:]])
    except OSError as error:
        sys.exit(f"gaggle: cannot run {PATH}: {error.strerror}; install gaggle-sched again")
