"""Multipart uploads."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

from support import HTTP_URLS, MIB, client, keys_in, noise, refused, run, send

WHERE = {"Bucket": "parts", "Key": "whole"}
PARTS = {1: noise(1, 5 * MIB), 2: noise(2, 5 * MIB), 7: noise(7, 1000)}


def listed(s3, upload):
    parts = s3.list_parts(**upload).get("Parts", [])
    return [{"PartNumber": part["PartNumber"], "ETag": part["ETag"]} for part in parts]


def at_any_nodes():
    nodes = [client(node) for node in range(3)]
    s3 = nodes[0]
    s3.create_bucket(Bucket="parts")
    s3.put_object(Bucket="parts", Key="source", Body=b"skip" + PARTS[2])
    upload = {
        **WHERE,
        "UploadId": s3.create_multipart_upload(**WHERE, Metadata={"a": "b"})[
            "UploadId"
        ],
    }
    s3.upload_part(**upload, PartNumber=1, Body=b"to be replaced")

    def add(node, number):
        nodes[node].upload_part(**upload, PartNumber=number, Body=PARTS[number])

    with ThreadPoolExecutor() as pool:
        list(pool.map(add, [1, 2], [7, 1]))
    source = {"CopySource": "parts/source", "CopySourceRange": f"bytes=4-{5 * MIB + 3}"}
    s3.upload_part_copy(**upload, PartNumber=2, **source)
    s3.upload_part(**upload, PartNumber=8, Body=b"left out")

    page = nodes[1].list_parts(**upload, MaxParts=2, PartNumberMarker=1)
    assert ([part["PartNumber"] for part in page["Parts"]], page["IsTruncated"]) == (
        [2, 7],
        True,
    )
    assert [
        own["Key"] for own in nodes[2].list_multipart_uploads(Bucket="parts")["Uploads"]
    ] == ["whole"]
    assert keys_in(s3, "parts") == ["source"]
    assert (
        send("GET", f"{HTTP_URLS[0]}/v/.matinee-uploads/{upload['UploadId']}/00001")[0]
        == 401
    )

    parts = listed(s3, upload)
    for code, wrong in [
        ("InvalidPartOrder", parts[1::-1]),
        ("InvalidPart", [{**parts[0], "ETag": parts[1]["ETag"]}]),
        ("EntityTooSmall", parts),
    ]:
        with refused(code):
            s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": wrong})
    etags = {
        node.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts[:3]})[
            "ETag"
        ]
        for node in nodes
    }

    with refused("NoSuchUpload"):
        s3.abort_multipart_upload(**upload)
    got = nodes[2].get_object(**WHERE)
    assert (got["Body"].read(), got["Metadata"], {got["ETag"]}) == (
        b"".join(PARTS.values()),
        {"a": "b"},
        etags,
    )

    # Another upload to the same key is given up.
    upload["UploadId"] = s3.create_multipart_upload(**WHERE)["UploadId"]
    s3.upload_part(**upload, PartNumber=1, Body=PARTS[7])
    nodes[1].abort_multipart_upload(**upload)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket="parts")
    is_whole()


def is_whole():
    assert client(1).get_object(**WHERE)["Body"].read() == b"".join(PARTS.values())


def step(name, node, upload_id=""):
    """One step, tried once. It says when it begins, so that its node can be killed under it."""
    s3, upload = (
        client(int(node), retries={"total_max_attempts": 1}),
        {**WHERE, "UploadId": upload_id},
    )
    print("beginning", flush=True)
    if name == "create":
        s3.create_bucket(Bucket="parts")
        print(s3.create_multipart_upload(**WHERE)["UploadId"])
    elif name == "parts":
        for number, data in PARTS.items():
            etag = s3.upload_part(**upload, PartNumber=number, Body=data)["ETag"]
        assert listed(s3, upload)[-1]["ETag"] == etag
    elif name == "complete":
        parts = [
            {"PartNumber": number, "ETag": hashlib.md5(data).hexdigest()}
            for number, data in PARTS.items()
        ]
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    else:
        s3.abort_multipart_upload(**upload)


run(globals())
