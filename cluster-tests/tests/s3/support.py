"""What the scenarios share. cluster/s3.rs starts the cluster, and runs one as `python FILE SCENARIO [WORD...]`."""

import contextlib
import http.client
import os
import random
import sys
import urllib.parse

import boto3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

MIB = 1 << 20
S3_URLS = os.environ["S3_URLS"].split(",")
HTTP_URLS = os.environ["MATINEE_SERVER"].split(",")


def client(node=0, keys=(None, None), **config):
    """With no settings it has boto3's defaults."""
    return boto3.client(
        "s3",
        endpoint_url=S3_URLS[node],
        aws_access_key_id=keys[0],
        aws_secret_access_key=keys[1],
        config=Config(**config),
    )


def noise(seed, size):
    return random.Random(seed).randbytes(size)


@contextlib.contextmanager
def refused(*codes):
    try:
        yield
    except ClientError as error:
        assert error.response["Error"]["Code"] in codes, (
            error.response["Error"],
            codes,
        )
    else:
        raise AssertionError(f"not refused with {codes}")


def connect(url):
    return http.client.HTTPConnection(urllib.parse.urlsplit(url).netloc, timeout=60)


def send(method, url, headers=None, body=None):
    """Returns the status, the body and the headers."""
    connection = connect(url)
    connection.request(method, "/" + url.split("/", 3)[3], body, headers or {})
    response = connection.getresponse()
    return response.status, response.read(), response.headers


def signed(method, url, headers, payload="UNSIGNED-PAYLOAD"):
    """The headers of a request that is made by hand."""

    class Signer(S3SigV4Auth):
        def payload(self, request):
            return payload

    keys = Credentials(
        os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
    )
    request = AWSRequest(method, url, headers)
    Signer(keys, "s3", "us-east-1").add_auth(request)
    return dict(request.headers)


def keys_in(s3, bucket, **query):
    return [
        entry["Key"]
        for entry in s3.list_objects_v2(Bucket=bucket, **query).get("Contents", [])
    ]


def run(scenarios):
    scenarios[sys.argv[1]](*sys.argv[2:])
