"""Keeping one TLS connection's end from breaking the others.

Python 3.13 and 3.14 leave a broken pipe in OpenSSL's queue of errors, which a thread's sockets
share (CPython's gh-148594). The next socket that waits for data then seems broken too, and Dask
drops it: the client's own, say, when a worker has closed a passing connection.
"""

import functools
import ssl
from typing import Any

from tornado.iostream import SSLIOStream


@functools.cache
def isolate_connections() -> None:
    """Empty that queue whenever a stream closes, as making a TLS object does."""
    close, context = SSLIOStream.close, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    def close_cleanly(stream: SSLIOStream, *args: Any, **keywords: Any) -> None:
        context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), server_hostname="unused")
        close(stream, *args, **keywords)

    SSLIOStream.close = close_cleanly  # type: ignore[assignment]
