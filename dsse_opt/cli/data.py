"""`dsse-opt data`: download the public feeders."""

from __future__ import annotations

import argparse
import sys

from dsse_opt.cases import public


def run(arguments: argparse.Namespace) -> None:
    folder = public.data_folder(arguments.data)
    for name in (arguments.sets or public.SOURCES) if arguments.action == "fetch" else ():
        print(f"Fetching {name} ...", file=sys.stderr)
        count = public.fetch([name], folder, arguments.mirror)
        print(
            f"{count} files fetched, all checked. Credit: {public.CREDITS[name]}", file=sys.stderr
        )
    print(folder)
