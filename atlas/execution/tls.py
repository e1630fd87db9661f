"""Keep one broken TLS connection from breaking all the others of its thread.

With a recent OpenSSL, Python leaves a failed system call in the thread's queue of errors, and reports it
again for the next socket with nothing to read (https://github.com/python/cpython/issues/148594). One worker
that ends would then cut the scheduler off from everybody. dask can load this module with `--preload`.
"""

import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any


def _clearing(method: Callable[..., Any]) -> Any:
    def call(*args: Any, **options: Any) -> Any:
        try:
            return method(*args, **options)
        except OSError as error:
            if not isinstance(error, ssl.SSLError):
                with suppress(ssl.SSLError):  # Python empties the queue whenever it raises one of these
                    ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("no such cipher")
            raise

    return call


class IndependentSocket(ssl.SSLSocket):
    read = _clearing(ssl.SSLSocket.read)
    send = _clearing(ssl.SSLSocket.send)
    do_handshake = _clearing(ssl.SSLSocket.do_handshake)


def dask_setup(_server: object = None) -> None:
    """Apply the workaround for the rest of this process. dask calls this when it preloads the module."""
    ssl.SSLContext.sslsocket_class = IndependentSocket


@contextmanager
def independent_sockets() -> Iterator[None]:
    """Apply the workaround only to connections made in the block, as this may be a user's program."""
    before = ssl.SSLContext.sslsocket_class
    dask_setup()
    try:
        yield
    finally:
        ssl.SSLContext.sslsocket_class = before
