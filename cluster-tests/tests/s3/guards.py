"""Who may do what, and what is refused."""

import base64
import re
import select
import time
import urllib.parse

from botocore import UNSIGNED
from support import (
    HTTP_URLS,
    MIB,
    S3_URLS,
    client,
    connect,
    keys_in,
    refused,
    run,
    send,
    signed,
)

OBJECT = {"Bucket": "safe", "Key": "a"}


def every_operation(read_only_access, read_only_secret, cluster):
    s3 = client()
    s3.create_bucket(Bucket="safe")
    s3.put_object(**OBJECT, Body=b"kept")
    bucket, copy = {"Bucket": "safe"}, {"CopySource": "safe/a"}
    upload = {**OBJECT, "UploadId": s3.create_multipart_upload(**OBJECT)["UploadId"]}
    part = {
        "PartNumber": 1,
        "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"],
    }

    for_anyone = {"list_buckets": {}, "get_object": OBJECT, "head_object": OBJECT}
    for name in [
        "head_bucket",
        "get_bucket_location",
        "list_objects",
        "list_objects_v2",
        "list_object_versions",
    ]:
        for_anyone[name] = bucket
    for_any_key = {
        "get_object_acl": OBJECT,
        "get_object_tagging": OBJECT,
        "list_parts": upload,
    }
    for name in ["get_bucket_acl", "get_bucket_versioning", "list_multipart_uploads"]:
        for_any_key[name] = bucket
    for_writers = {
        "create_bucket": {"Bucket": "new"},
        "delete_bucket": bucket,
        "put_bucket_acl": {**bucket, "ACL": "private"},
        "put_object": {**OBJECT, "Body": b"lost"},
        "put_object_acl": {**OBJECT, "ACL": "private"},
        "copy_object": {**bucket, "Key": "b", **copy},
        "delete_object": OBJECT,
        "delete_objects": {**bucket, "Delete": {"Objects": [{"Key": "a"}]}},
        "create_multipart_upload": OBJECT,
        "upload_part": {**upload, "PartNumber": 2, "Body": b"x"},
        "upload_part_copy": {**upload, "PartNumber": 2, **copy},
        "complete_multipart_upload": {**upload, "MultipartUpload": {"Parts": [part]}},
        "abort_multipart_upload": upload,
    }

    for caller, allowed, code in [
        (
            client(signature_version=UNSIGNED),
            for_anyone if cluster == "open" else {},
            "AccessDenied",
        ),
        (client(keys=("MANOBODY", "x")), {}, "InvalidAccessKeyId"),
        (client(keys=(read_only_access, "wrong")), {}, "SignatureDoesNotMatch"),
        (
            client(keys=(read_only_access, read_only_secret)),
            for_anyone | for_any_key,
            "AccessDenied",
        ),
    ]:
        for name, arguments in (for_anyone | for_any_key | for_writers).items():
            print(name, code)
            if name in allowed:
                getattr(caller, name)(**arguments)
                continue
            with refused(code, "403"):
                getattr(caller, name)(**arguments)
    assert (keys_in(s3, "safe"), s3.get_object(**OBJECT)["Body"].read()) == (
        ["a"],
        b"kept",
    )
    assert len(s3.list_parts(**upload)["Parts"]) == 1


def code_of(answer):
    found = re.search(rb"<Code>(\w+)", answer[1])
    return found[1].decode() if found else answer[0]


def signatures_and_checksums():
    s3, url = client(signature_version="s3v4"), f"{S3_URLS[0]}/safe/a"
    s3.create_bucket(Bucket="safe")
    put = s3.generate_presigned_url("put_object", OBJECT)
    # Older releases of botocore misread the next answer on a connection that has had no "100 Continue".
    unbidden = send("PUT", put, {"expect": "100-continue"}, b"")
    assert (unbidden[0], unbidden[2]["connection"]) == (200, "close")
    assert send("PUT", put, body=b"kept")[0] == 200

    brief = s3.generate_presigned_url("get_object", OBJECT, ExpiresIn=1)
    long = s3.generate_presigned_url("get_object", OBJECT, ExpiresIn=7 * 86400 + 1)
    version_2 = client(signature_version="s3").generate_presigned_url(
        "get_object", OBJECT
    )
    time.sleep(2.1)
    assert code_of(send("GET", brief)) == "AccessDenied"
    assert code_of(send("GET", long)) == "AuthorizationQueryParametersError"
    assert b"s3v4" in send("GET", version_2)[1]
    with refused("InvalidRequest"):
        client(signature_version="s3").put_object(**OBJECT, Body=b"lost")
    assert (
        code_of(send("PUT", put.replace("/a?", "/b?"), body=b"lost"))
        == "SignatureDoesNotMatch"
    )
    assert code_of(send("PUT", put, {"x-amz-copy-source": "safe/a"})) == "AccessDenied"
    added = {**signed("PUT", url, {}), "x-amz-meta-added": "later"}
    assert code_of(send("PUT", url, added, b"lost")) == "AccessDenied"
    assert send("PUT", url, signed("PUT", url, {}, payload="0" * 64), b"lost")[0] == 400

    sizes = {
        "ContentMD5": 16,
        "ChecksumCRC32": 4,
        "ChecksumCRC32C": 4,
        "ChecksumCRC64NVME": 8,
    }
    for name, size in (sizes | {"ChecksumSHA1": 20, "ChecksumSHA256": 32}).items():
        with refused("BadDigest"):
            once = client(retries={"total_max_attempts": 1})
            once.put_object(
                **OBJECT, Body=b"lost", **{name: base64.b64encode(bytes(size)).decode()}
            )
    for checksum, expected in [("AAAAAA==", "BadDigest"), ("NSRBwg==", 200)]:
        body = f"3\r\nabc\r\n0\r\nx-amz-checksum-crc32:{checksum}\r\n\r\n".encode()
        assert code_of(send("PUT", f"{url}2", chunked(f"{url}2", 3), body)) == expected
    assert [
        s3.get_object(Bucket="safe", Key=key)["Body"].read() for key in ["a", "a2"]
    ] == [b"kept", b"abc"]

    for asked in [
        {"ServerSideEncryption": "AES256"},
        {"ObjectLockLegalHoldStatus": "ON"},
        {"Tagging": "a=b"},
        {"StorageClass": "GLACIER"},
        {"ACL": "public-read-write"},
        {"GrantRead": "id=someone"},
    ]:
        with refused("NotImplemented"):
            s3.put_object(**OBJECT, Body=b"lost", **asked)
    with refused("NotImplemented"):
        s3.put_bucket_versioning(
            Bucket="safe", VersioningConfiguration={"Status": "Enabled"}
        )
    with refused("NotImplemented"):
        s3.put_bucket_policy(Bucket="safe", Policy="{}")

    asking = {
        "origin": "http://page.example",
        "access-control-request-headers": "content-type",
    }
    assert (
        send("OPTIONS", put, asking)[2]["access-control-allow-headers"]
        == "content-type"
    )
    assert "etag" in send("GET", url, asking)[2]["access-control-expose-headers"]


def chunked(url, size):
    headers = {
        "x-amz-decoded-content-length": str(size),
        "x-amz-trailer": "x-amz-checksum-crc32",
    }
    return signed(
        "PUT",
        url,
        {**headers, "content-encoding": "aws-chunked"},
        "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
    )


def endless_bodies():
    client().create_bucket(Bucket="safe")
    put, delete = f"{S3_URLS[0]}/safe/a", f"{S3_URLS[0]}/safe?delete"
    for method, url, headers, start in [
        ("PUT", put, chunked(put, MIB), b"7fffffff\r\n"),
        ("PUT", put, chunked(put, 1 << 31), b"7fffffff;chunk-signature=0\r\n"),
        ("PUT", put, chunked(put, 1 << 31), b"1"),
        ("PUT", put, chunked(put, 1), b"1\r\nx\r\n0\r\nx-amz-checksum-crc32:"),
        ("POST", delete, signed("POST", delete, {}), b"<Delete>"),
        (
            "POST",
            f"{S3_URLS[0]}/safe",
            {"content-type": "multipart/form-data; boundary=b"},
            b"--b\r\n",
        ),
    ]:
        connection, parts = connect(url), urllib.parse.urlsplit(url)
        connection.putrequest(method, url.removeprefix(f"http://{parts.netloc}"))
        for name, value in {**headers, "content-length": str(1 << 32)}.items():
            connection.putheader(name, value)
        connection.endheaders(start)
        try:
            for _ in range(64):
                if select.select([connection.sock], [], [], 0)[0]:
                    break
                connection.send(b"1" * MIB)
            else:
                raise AssertionError(f"{start} was still being read after 64 MiB")
            assert connection.getresponse().status in (400, 501), start
        except ConnectionError:
            # The refusal was reset away with the unread body.
            pass
    assert keys_in(client(), "safe") == []


def private_objects():
    s3, anyone = client(0), client(1, signature_version=UNSIGNED)
    s3.create_bucket(Bucket="mixed")
    s3.create_bucket(Bucket="closed", ACL="private")
    s3.put_object(Bucket="mixed", Key="open.mp4", Body=b"open", ACL="public-read")
    s3.put_object(Bucket="mixed", Key="secret.mp4", Body=b"secret", ACL="private")
    s3.put_object(Bucket="closed", Key="secret.mp4", Body=b"secret")
    assert keys_in(anyone, "mixed") == ["open.mp4"]
    with refused("AccessDenied"):
        keys_in(anyone, "closed")

    for bucket in ["mixed", "closed"]:
        assert (
            client(1).get_object(Bucket=bucket, Key="secret.mp4")["Body"].read()
            == b"secret"
        )
        with refused("AccessDenied"):
            anyone.get_object(Bucket=bucket, Key="secret.mp4")
        for route in ["v", "dav"]:
            assert send("GET", f"{HTTP_URLS[1]}/{route}/{bucket}/secret.mp4")[0] == 401
    for path in [
        "v/mixed/",
        "v/?format=m3u",
        "watch/search?words=mp4",
        "watch/folder?name=mixed/",
    ]:
        text = send("GET", f"{HTTP_URLS[1]}/{path}")[1]
        assert b"open.mp4" in text and b"secret" not in text, path
    assert b"secret" not in send("PROPFIND", f"{HTTP_URLS[1]}/dav/mixed/")[1]
    for path in ["film", "subtitles"]:
        assert (
            b"secret"
            not in send("GET", f"{HTTP_URLS[1]}/watch/{path}?name=mixed/secret.mp4")[1]
        )

    s3.copy_object(Bucket="mixed", Key="copy.mp4", CopySource="mixed/secret.mp4")
    with refused("AccessDenied"):
        anyone.get_object(Bucket="mixed", Key="copy.mp4")
    s3.delete_object(Bucket="mixed", Key="copy.mp4")

    # A platform changes its mind about a video, which someone has been watching.
    for acl, status in [("private", 401), ("public-read", 200)]:
        assert send("GET", f"{HTTP_URLS[1]}/v/mixed/open.mp4")[0] != status
        s3.put_object_acl(Bucket="mixed", Key="open.mp4", ACL=acl)
        assert send("GET", f"{HTTP_URLS[1]}/v/mixed/open.mp4")[0] == status


run(globals())
