"""Runs two copies of a command at once. Its last argument is a folder, in which each gets its own."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    *command, folder = sys.argv[1:]
    copies = [subprocess.Popen([*command, str(Path(folder, name))]) for name in "ab"]
    statuses = [copy.wait() for copy in copies]
    sys.exit(any(statuses))
