"""Set up stdout and stderr so that a command's output is the same on every system."""

import io
import os
import sys
from pathlib import Path


def prepare_streams() -> None:
    """Make a redirected stdout UTF-8 with LF line ends, like the files that we write.

    Windows would give it a legacy code page, which lacks most alphabets. A terminal and stderr are
    read by people, so they keep their encoding and show a character beyond it as an escape.
    """
    if sys.stdout is None:  # closed by the shell; the files are still worth writing
        sys.stdout = Path(os.devnull).open("w", encoding="utf-8")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
