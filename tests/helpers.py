import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

from slr_astropy import calibrate_catalog
from slr_astropy.columns.positions import read_sky
from slr_astropy.columns.tables import to_floats
from slr_astropy.matching.pairing import pair_on_sky
from slr_astropy.reference import vizier

EXTINCTION = np.array([3.303, 2.285, 1.698, 1.263])
COLORS = ("g_r", "r_i", "i_z")


def columns(table, names):
    return np.column_stack([to_floats(table[name]) for name in names])


def colors(table, prefix=""):
    return -np.diff(columns(table, [prefix + band for band in "griz"]))


def kappa(source, **options):
    return calibrate_catalog(source, locus="sdss", **options).meta["slr"]["kappa"]


def reddening(table, extinction=EXTINCTION):
    return -np.diff(extinction) * np.median(to_floats(table["ebv"]))


def rms(values, axis=None):
    return np.sqrt(np.nanmean(np.square(values), axis=axis))


def paired(first, second, radius=1.0):
    return pair_on_sky(read_sky(first), read_sky(second), radius).unambiguous()


def well_measured(table):
    return table[(columns(table, [f"{band}_err" for band in "griz"]) < 0.1).all(axis=1)]


@contextmanager
def loopback_vizier(reply, monkeypatch, cache):
    """Stand in for VizieR, and yield the requests so far. ``reply`` gives each one's answer.

    That is its content, an HTTP status with its headers, or None to hang up.
    """
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            content = reply(requests[-1])
            if isinstance(content, tuple):
                self.send_response(content[0])
                for header in content[1].items():
                    self.send_header(*header)
                self.end_headers()
            elif content is not None:
                self.send_response(200)
                self.end_headers()
                self.wfile.write(content)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("SLR_VIZIER_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("SLR_DATALAB_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(vizier, "_PAUSE", 0.0)
        monkeypatch.setenv("SLR_CACHE_DIR", str(cache))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        try:
            yield requests
        finally:
            server.shutdown()
