"""Fetching, against a server on loopback."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from dsse_opt.cases import public
from dsse_opt.cli import main
from tests.opendss import data_folder


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    """Serves a folder, and returns a function that fetches from it."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    servers = []

    def serve(folder):
        server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder))
        server.socket.listen(64)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        servers.append(server)
        where = [
            "--data",
            str(tmp_path / "cache"),
            f"--mirror=http://127.0.0.1:{server.server_port}",
        ]
        return lambda *sets: main(["data", "fetch", *sets, *where])

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


def test_only_checked_files_are_kept(fetch, write, tmp_path, monkeypatch, capsys):
    files = {"ieee/a b/one.dss": b"one\n", "ieee/two.dss": b"two\n"}
    monkeypatch.setattr(public, "manifest", lambda: {k: public.digest(v) for k, v in files.items()})
    write("served/ieee/a b/one.dss", "one\r\n")
    run, cache = fetch(tmp_path / "served"), tmp_path / "cache"
    assert run("ieee") == 2
    assert "404" in capsys.readouterr().err
    write("served/ieee/two.dss", "tampered\n")
    assert run("ieee") == 2
    assert "does not have the expected contents" in capsys.readouterr().err
    assert [path.name for path in cache.rglob("*.*")] == ["one.dss"]
    write("served/ieee/two.dss", "two\n")
    assert run("ieee") == 0
    assert "1 files fetched" in capsys.readouterr().err
    (cache / "ieee/two.dss").write_text("damaged")
    assert run("ieee") == 0
    assert (cache / "ieee/two.dss").read_text() == "two\n"


def test_the_manifest_is_the_public_data(fetch, tmp_path):
    assert fetch(data_folder())() == 0
    assert len(list(tmp_path.glob("cache/enwl/networks/*/*/Master.dss"))) == 128
    assert len(list(tmp_path.glob("cache/ieee/*/"))) == 7
