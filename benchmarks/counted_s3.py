"""moto's S3 in this process, which counts the bytes that it sends, and can be made to fail."""

import logging
import threading
from collections import Counter
from contextlib import contextmanager

KEYS = {"AWS_ACCESS_KEY_ID": "dummy-key-id", "AWS_SECRET_ACCESS_KEY": "dummy-secret"}
EXPIRED = b"<Error><Code>ExpiredToken</Code><Message>The token has expired.</Message></Error>"


class CountedS3:
    """`on_request` hears each request's host, method and key, before it is answered."""

    def __init__(self, address):
        from moto.server import create_backend_app
        from s3fs import S3FileSystem
        from werkzeug.serving import make_server

        self.sent, self.requests = Counter(), Counter()  # of GETs, by key and host
        self.on_request, self.expired_for = lambda *_: None, set()
        self._moto, self.server = create_backend_app("s3"), make_server(address, 0, self, True)
        endpoint = f"http://{address}:{self.server.port}"
        self.environment = KEYS | {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_DEFAULT_REGION": "us-east-1",
        }
        self.files = S3FileSystem(
            endpoint_url=endpoint, key="dummy", secret="dummy", use_listings_cache=False
        )

    def __call__(self, request, start_response):
        host, method, key = request["REMOTE_ADDR"], request["REQUEST_METHOD"], request["PATH_INFO"]
        self.on_request(host, method, key[1:])
        if host in self.expired_for:
            start_response("400 Bad Request", [("Content-Length", str(len(EXPIRED)))])
            return [EXPIRED * (method != "HEAD")]
        body = b"".join(self._moto(request, start_response))
        if method == "GET":
            self.sent[key[1:], host] += len(body)
            self.requests[key[1:], host] += 1
        return [body]


@contextmanager
def counted_s3(address="127.0.0.1"):
    """With one empty bucket, `surveys`."""
    from moto.s3.models import s3_backends

    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    s3 = CountedS3(address)
    threading.Thread(target=s3.server.serve_forever, args=[0.02], daemon=True).start()
    try:
        s3.files.mkdir("surveys")
        yield s3
    finally:
        s3.server.shutdown()
        for account in s3_backends.values():
            account.reset()
