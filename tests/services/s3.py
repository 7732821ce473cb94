"""An S3 server: moto."""

import os
import socket
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

from daskinterp.storage.locations import Location
from tests.services.processes import background, free_port, wait_for

KEY, SECRET = "dummy-key", "dummy-secret-for-moto"


@dataclass
class S3Server:
    endpoint: str
    bucket: str = "bucket"

    @property
    def storage_options(self):
        return {"key": KEY, "secret": SECRET, "endpoint_url": self.endpoint}

    def location(self, path):
        return Location(f"s3://{self.bucket}/{path}", self.storage_options)


@contextmanager
def s3_server():
    """A server with one empty bucket. Meanwhile the environment points every S3 client at it."""
    port = free_port()
    server = S3Server(f"http://127.0.0.1:{port}")
    environment = {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": server.endpoint,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with mock.patch.dict(os.environ, environment), background(command, os.devnull):
        wait_for(listening, "moto")
        server.location("").fs.call_s3("create_bucket", Bucket=server.bucket)
        yield server
