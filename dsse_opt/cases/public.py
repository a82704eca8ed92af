"""Download the public feeders from their pinned sources, and check them."""

from __future__ import annotations

import hashlib
import http.client
import os
import urllib.parse
import urllib.request
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path

import platformdirs

from dsse_opt.errors import InputError, unknown_choice

_GITHUB = "https://raw.githubusercontent.com"
SOURCES = {
    "enwl": f"{_GITHUB}/Electa-Git/PowerModelsDistributionStateEstimation.jl"
    "/a8caad50bdd51d29ed417050d54fbdb13dc632af/test/data/enwl",
    "ieee": f"{_GITHUB}/dss-extensions/electricdss-tst"
    "/3b208397160213cae4a9e2d0a7d1aa3528ce26e1/Version8/Distrib/IEEETestCases",
}
CREDITS = {
    "enwl": "Electricity North West and the University of Manchester, "
    "as converted by M. Vanin and T. Van Acker (BSD-3)",
    "ieee": "EPRI, the IEEE PES and DSS-Extensions (BSD-3)",
}
_MAX_BYTES = 16 * 2**20


def data_folder(given: str | os.PathLike[str] | None = None) -> Path:
    """The folder that holds `enwl/` and `ieee/`."""
    return Path(given or os.environ.get("DSSE_OPT_DATA") or platformdirs.user_cache_dir("dsse-opt"))


def manifest() -> dict[str, str]:
    """Each file's path, and its digest."""
    text = resources.files(__package__).joinpath("public_files.txt").read_text()
    return {path: digest for digest, path in (line.split(" ", 1) for line in text.splitlines())}


def digest(content: bytes) -> str:
    """Blind to line endings, which Git may have changed."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:32]


def fetch(sets: Sequence[str], folder: Path, mirror: str | None = None) -> int:
    """Get the files that are missing or damaged, and return how many. Each is whole or absent."""
    for name in sets:
        if name not in SOURCES:
            raise InputError(unknown_choice("data set", name, SOURCES))
    if mirror and not mirror.startswith(("http://", "https://")):
        raise InputError(f"the mirror {mirror!r} is not an http or https address")
    digests = manifest()

    def get(path: str) -> bool:
        name, _, inner = path.partition("/")
        base = f"{mirror.rstrip('/')}/{name}" if mirror else SOURCES[name]
        url, target = f"{base}/{urllib.parse.quote(inner)}", folder / path
        try:
            if target.is_file() and digest(target.read_bytes()) == digests[path]:
                return False
            with urllib.request.urlopen(url, timeout=60) as response:
                content = response.read(_MAX_BYTES)
            if digest(content) != digests[path]:
                raise InputError(
                    f"{url} does not have the expected contents, so it is not kept. Try again, or "
                    "name another mirror"
                )
            target.parent.mkdir(parents=True, exist_ok=True)
            partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
            partial.write_bytes(content)
            partial.replace(target)
        except (OSError, http.client.HTTPException) as cause:
            raise InputError(
                f"cannot fetch {url} into {folder}: {cause}. Check the connection, or name "
                "another mirror"
            ) from None
        return True

    with ThreadPoolExecutor(8) as pool:
        return sum(pool.map(get, [path for path in digests if path.partition("/")[0] in sets]))
