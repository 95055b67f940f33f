"""Buckets, objects and listings."""

import hashlib
import pathlib
import urllib.parse
from concurrent.futures import ThreadPoolExecutor

from botocore.exceptions import ClientError
from support import (
    HTTP_URLS,
    S3_URLS,
    client,
    keys_in,
    noise,
    refused,
    run,
    send,
    signed,
)


def round_trip():
    up, down = client(0), client(1)
    up.create_bucket(Bucket="boto")
    files = {
        str(path.relative_to("tree")): path
        for path in pathlib.Path("tree").rglob("*")
        if path.is_file()
    }
    for key, path in files.items():
        up.upload_file(str(path), "boto", key)
    assert keys_in(down, "boto") == sorted(files, key=str.encode)
    for key, path in files.items():
        down.download_file("boto", key, "fetched")
        assert pathlib.Path("fetched").read_bytes() == path.read_bytes(), key
        assert send("GET", f"{HTTP_URLS[2]}/v/boto/{urllib.parse.quote(key)}")[:2] == (
            200,
            path.read_bytes(),
        )

    large, step = files["large"].read_bytes(), 8 << 20
    parts = b"".join(
        hashlib.md5(large[start : start + step]).digest()
        for start in range(0, len(large), step)
    )
    assert (
        down.head_object(Bucket="boto", Key="large")["ETag"]
        == f'"{hashlib.md5(parts).hexdigest()}-3"'
    )
    assert (
        down.head_object(Bucket="boto", Key="empty")["ETag"]
        == f'"{hashlib.md5().hexdigest()}"'
    )

    where = {"Bucket": "boto", "Key": "clip.mp4"}
    status, text, _ = send("GET", down.generate_presigned_url("get_object", where))
    assert status == 200 or b"s3v4" in text
    print(
        client(1, signature_version="s3v4").generate_presigned_url("get_object", where)
    )


def buckets_and_headers():
    one, other = client(0), client(1)
    one.create_bucket(Bucket="films")
    other.head_bucket(Bucket="films")
    assert other.get_bucket_location(Bucket="films")["LocationConstraint"] is None
    with refused("InvalidBucketName"):
        one.create_bucket(Bucket="No_Such")
    with refused("NoSuchBucket"):
        one.put_object(Bucket="none", Key="a", Body=b"")
    with refused("NoSuchKey"):
        one.get_object(Bucket="films", Key="a")

    data, where = noise(1, 1000), {"Bucket": "films", "Key": "a"}
    described = {
        "ContentType": "text/x-own",
        "CacheControl": "max-age=5",
        "Metadata": {"mood": "grey"},
    }
    etag = one.put_object(**where, Body=data, **described)["ETag"]
    assert etag == f'"{hashlib.md5(data).hexdigest()}"'
    got = other.get_object(**where, Range="bytes=-10")
    assert (got["Body"].read(), got["ContentRange"]) == (
        data[-10:],
        "bytes 990-999/1000",
    )
    assert described.items() <= got.items()
    assert other.head_object(**where, ChecksumMode="ENABLED")["ChecksumCRC32"]
    for code, condition in [
        ("304", {"IfNoneMatch": etag}),
        ("PreconditionFailed", {"IfMatch": '"other"'}),
        ("InvalidRange", {"Range": "bytes=1000-"}),
    ]:
        with refused(code):
            other.get_object(**where, **condition)
    with refused("PreconditionFailed"):
        other.put_object(**where, Body=b"", IfMatch='"other"')
    with refused("PreconditionFailed"):
        other.delete_object(**where, IfMatch='"other"')
    for condition in [
        {"If-None-Match": etag},
        {"If-Unmodified-Since": "Sat, 01 Jan 2000 00:00:00 GMT"},
    ]:
        for key, status in [("a", 412), ("missing", 204)]:
            url = f"{S3_URLS[1]}/films/{key}"
            assert send("DELETE", url, signed("DELETE", url, condition))[0] == status

    assert (
        other.copy_object(Bucket="films", Key="b", CopySource=where)[
            "CopyObjectResult"
        ]["ETag"]
        == etag
    )
    assert described.items() <= one.head_object(Bucket="films", Key="b").items()
    other.copy_object(
        **where,
        CopySource=where,
        MetadataDirective="REPLACE",
        Metadata={"mood": "bright"},
    )
    got = one.get_object(**where)
    assert (got["Metadata"], got["ETag"], got["Body"].read()) == (
        {"mood": "bright"},
        etag,
        data,
    )

    for key in [
        "a//b",
        "x/../y",
        "e\u0301",
        "a/under-an-object",
        "line\nbreak",
        "k" * 1024,
    ]:
        with refused("InvalidArgument", "KeyTooLongError"):
            one.put_object(Bucket="films", Key=key, Body=b"x")
    assert "-" in one.head_object(Bucket="other", Key="put-by-grpc")["ETag"]

    with refused("BucketNotEmpty"):
        one.delete_bucket(Bucket="films")
    gone = one.delete_objects(
        Bucket="films", Delete={"Objects": [{"Key": key} for key in "abc"]}
    )
    assert ([entry["Key"] for entry in gone["Deleted"]], keys_in(other, "films")) == (
        ["a", "b", "c"],
        [],
    )


def empty_bucket_is_there():
    s3 = client(0)
    assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == [
        "films",
        "other",
    ]
    s3.delete_bucket(Bucket="films")
    with refused("404"):
        client(1).head_bucket(Bucket="films")


def listings():
    s3 = client(0)
    s3.create_bucket(Bucket="list")
    keys = [
        "a b",
        "a+b",
        "a-b",
        "a/",
        "a/1",
        "a/2/x",
        "a0",
        "b/c/d",
        "empty/",
        "z%2F",
        "é",
        "日本/語",
    ]
    for key in keys:
        s3.put_object(Bucket="list", Key=key, Body=b"")

    for operation in ["list_objects", "list_objects_v2"]:
        for prefix, delimiter in [
            ("", ""),
            ("", "/"),
            ("a", "/"),
            ("a/", "/"),
            ("", "b"),
            ("nothing", "/"),
        ]:
            ends = [
                (key, key.find(delimiter, len(prefix)) if delimiter else -1)
                for key in keys
            ]
            expected = {
                key[: end + 1] if end >= 0 else key
                for key, end in ends
                if key.startswith(prefix)
            }
            for size in [1, 5]:
                query = {
                    "Prefix": prefix,
                    "Delimiter": delimiter,
                    "PaginationConfig": {"PageSize": size},
                }
                found = []
                for page in (
                    client(1).get_paginator(operation).paginate(Bucket="list", **query)
                ):
                    names = [entry["Key"] for entry in page.get("Contents", [])]
                    names += [
                        entry["Prefix"] for entry in page.get("CommonPrefixes", [])
                    ]
                    assert len(names) <= size
                    found += sorted(names, key=str.encode)
                assert found == sorted(expected, key=str.encode), (
                    operation,
                    query,
                    found,
                )
    assert keys_in(s3, "list", StartAfter="empty/") == keys[-3:]
    assert keys_in(s3, "list", MaxKeys=0) == []


def race():
    clients = [client(racer % len(S3_URLS)) for racer in range(12)]
    clients[0].create_bucket(Bucket="race")

    def put(racer, key):
        try:
            clients[racer].put_object(
                Bucket="race", Key=key, Body=str(racer), IfNoneMatch="*"
            )
            return [str(racer).encode()]
        except ClientError as error:
            assert error.response["Error"]["Code"] == "PreconditionFailed", error
            return []

    for key in "abc":
        with ThreadPoolExecutor(len(clients)) as pool:
            winners = [own for won in pool.map(put, range(12), key * 12) for own in won]
        assert winners == [clients[1].get_object(Bucket="race", Key=key)["Body"].read()]


def full_link():
    with refused("SlowDown"):
        client(0, retries={"total_max_attempts": 1}).get_object(
            Bucket="far", Key="film"
        )


run(globals())
