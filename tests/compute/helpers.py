"""What the tests of real services share."""

import datetime
import json
import socket

from benchmarks.processes import psnakes
from tests.needs import package


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def status(run):
    return json.loads(psnakes("status", run, "--json").stdout)


def fatal(*patches):
    """Run in a worker, this makes these patches kill it."""
    return f"""
import os
from psnakes_dist.survey import tasks
from psnakes_dist.survey.patch.pipeline import process_patch
def processed(plan, manifest, index, seconds):
    if index in {patches}:
        os.kill(os.getpid(), 9)
    return process_patch(plan, manifest, index, seconds)
tasks.process_patch = processed
"""


def self_signed(path):
    package("cryptography")
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, name = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=localhost"),
    )
    now, day, pem = (
        datetime.datetime.now(datetime.UTC),
        datetime.timedelta(1),
        serialization.Encoding.PEM,
    )
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now - day, now + day
    ).sign(key, hashes.SHA256())
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(secret + certificate.public_bytes(pem))
    return path
