"""Requests that overlap, that meet an HLS title, or that are newer than the server."""

from concurrent.futures import ThreadPoolExecutor

from support import (
    HTTP_URLS,
    MIB,
    S3_URLS,
    client,
    connect,
    noise,
    refused,
    run,
    send,
    signed,
)

BUILT = {"acl", "delete", "list-type=2", "location", "uploads", "versions"}


def by_hand(method, path, body=b"", headers=None):
    url = S3_URLS[0] + path
    return send(method, url, signed(method, url, headers or {}), body)


def is_public(path):
    return send("GET", f"{HTTP_URLS[1]}/v/{path}")[0] == 200


def no_other_operation_changes_anything():
    s3 = client()
    s3.create_bucket(Bucket="bare")
    s3.create_bucket(Bucket="kept")
    s3.put_object(Bucket="kept", Key="a", Body=b"precious")
    model = s3.meta.service_model
    requests = [("PUT", "/kept/a?uploadId=x"), ("PUT", "/kept/a?partNumber=1")]
    for operation in map(model.operation_model, model.operation_names):
        method, (path, _, query) = (
            operation.http["method"],
            operation.http["requestUri"].partition("?"),
        )
        if query and query not in BUILT and method != "GET":
            requests.append(
                (method, ("/kept/a?" if "Key" in path else "/bare?") + query)
            )
    assert len(requests) > 40
    for method, path in requests:
        assert by_hand(method, path)[0] in (400, 501), (method, path)

    cdata = b"<Delete><Object><Key>a<![CDATA[bc]]></Key></Object></Delete>"
    assert b"MalformedXML" in by_hand("POST", "/kept?delete", cdata)[1]
    s3.head_bucket(Bucket="bare")
    assert s3.get_object(Bucket="kept", Key="a")["Body"].read() == b"precious"


def replies():
    s3, where = client(), {"Bucket": "replies", "Key": "a"}
    s3.create_bucket(Bucket="replies")
    assert "CommonPrefixes" not in s3.list_objects_v2(Bucket="replies", Delimiter="-")
    put = s3.put_object(
        **where, Body=b"abc", CacheControl="max-age=7", ChecksumAlgorithm="SHA256"
    )
    copy = s3.copy_object(Bucket="replies", Key="b", CopySource="replies/a")[
        "CopyObjectResult"
    ]
    assert (put["ChecksumType"], copy["ChecksumSHA256"]) == (
        "FULL_OBJECT",
        put["ChecksumSHA256"],
    )

    assert by_hand("HEAD", "/replies/a", headers={"Range": "bytes=1-"})[0] == 206
    status, _, headers = by_hand(
        "GET", "/replies/a", headers={"If-None-Match": put["ETag"]}
    )
    assert (status, headers["Cache-Control"]) == (304, "max-age=7")
    _, body, headers = by_hand("GET", "/replies/c")
    assert f"<RequestId>{headers['x-amz-request-id']}<".encode() in body
    with refused("InvalidRequest"):
        s3.create_multipart_upload(
            **where, ChecksumAlgorithm="SHA256", ChecksumType="FULL_OBJECT"
        )


def beside_the_hls_title_shows_film():
    s3 = client()
    for key in ["film-2/a", "film.jpg", "z"]:
        s3.put_object(Bucket="shows", Key=key, Body=b"")
    paging = {"Delimiter": "/", "PaginationConfig": {"PageSize": 1}}
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket="shows", **paging)
    found = pages.search("[Contents[].Key, CommonPrefixes[].Prefix][]")
    assert [name for name in found if name] == ["film-2/", "film.jpg", "film/", "z"]

    s3.delete_object(Bucket="shows", Key="film")
    with refused("InvalidArgument"):
        s3.put_object(Bucket="shows", Key="film", Body=b"")
    with refused("NotImplemented"):
        s3.delete_object(Bucket="shows", Key="film/0.ts")
    with refused("NotImplemented"):
        s3.put_object_acl(Bucket="shows", Key="film/0.ts", ACL="private")
    assert is_public("shows/film/0.ts")


def what_is_private_stays_so():
    one, other = client(0), client(1)
    one.create_bucket(Bucket="mixed")
    one.put_object(Bucket="mixed", Key="large", Body=noise(1, 9 * MIB), ACL="private")
    one.copy({"Bucket": "mixed", "Key": "large"}, "mixed", "by-parts")
    assert not is_public("mixed/by-parts")

    for key in "abcdefgh":
        where = {"Bucket": "mixed", "Key": key}
        one.put_object(**where, Body=b"")
        described = {
            "CopySource": f"mixed/{key}",
            "MetadataDirective": "REPLACE",
            "Metadata": {"new": "yes"},
        }
        with ThreadPoolExecutor() as pool:
            closing = pool.submit(one.put_object_acl, **where, ACL="private")
            pool.submit(other.copy_object, **where, **described).result()
            closing.result()
        assert not is_public(f"mixed/{key}") and one.head_object(**where)["Metadata"], (
            key
        )

    # A bucket is deleted under a put that the node has begun to read.
    one.create_bucket(Bucket="closed", ACL="private")
    slow = connect(S3_URLS[0])
    slow.putrequest("PUT", "/closed/slow")
    headers = {"Content-Length": "1", "Expect": "100-continue"}
    for name, value in signed("PUT", f"{S3_URLS[0]}/closed/slow", headers).items():
        slow.putheader(name, value)
    slow.endheaders()
    assert b" 100 " in slow.sock.recv(100)
    other.delete_bucket(Bucket="closed")
    slow.send(b"x")
    assert slow.getresponse().status == 200
    other.put_object(Bucket="closed", Key="later", Body=b"")
    assert not is_public("closed/later")


def a_completion_that_is_sent_twice_succeeds_twice():
    nodes, where = [client(0), client(1)], {"Bucket": "twice", "Key": "a"}
    nodes[0].create_bucket(Bucket="twice")
    upload = {
        **where,
        "UploadId": nodes[0].create_multipart_upload(**where)["UploadId"],
    }
    etag = nodes[0].upload_part(**upload, PartNumber=1, Body=noise(1, MIB))["ETag"]

    def complete(s3, etag=etag):
        parts = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
        return s3.complete_multipart_upload(
            **upload, MultipartUpload=parts, IfNoneMatch="*"
        )["ETag"]

    with ThreadPoolExecutor() as pool:
        assert len(set(pool.map(complete, nodes))) == 1
    with refused("NoSuchUpload"):
        complete(nodes[0], "0" * 32)


run(globals())
