import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def study():
    """Eight samples by twelve genes, none of them 0 or missing."""
    samples = pd.Index([f"s{i}" for i in range(8)], name="sample")
    genes = pd.Index([f"g{j}" for j in range(12)], name="gene")
    return pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (8, 12)), samples, genes)


class Plain(SimpleHTTPRequestHandler):
    """Python's own server: it has index pages, and ignores Range."""

    def log_message(self, *args):
        pass


class Unlisted(Plain):
    def list_directory(self, path):
        self.send_error(403)


class Ranged(Unlisted):
    def do_GET(self):
        file = Path(self.translate_path(self.path))
        if "Range" not in self.headers or not file.is_file():
            return super().do_GET()
        content = file.read_bytes()
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        if not first:
            first, last = len(content) - int(last), len(content) - 1
        part = content[int(first) : int(last) + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{last}/{len(content)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        self.wfile.write(part)


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *args):  # a client that needs only the first bytes hangs up
        pass


@pytest.fixture(params=[Plain, Unlisted, Ranged])
def served(request, tmp_path):
    """The URL of ``tmp_path``, on loopback."""
    with Server(("127.0.0.1", 0), partial(request.param, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
