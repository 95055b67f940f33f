"""For the benchmark: prints signed paths. Each argument is an operation, a key, and perhaps how many to number."""

import sys

from support import client

s3 = client(signature_version="s3v4")
for operation, key, *count in map(str.split, sys.argv[1:]):
    for name in (
        [f"{key}{number:06}" for number in range(int(count[0]))] if count else [key]
    ):
        where = (
            {"StartAfter": name} if operation == "list_objects_v2" else {"Key": name}
        )
        print(
            "/"
            + s3.generate_presigned_url(operation, {"Bucket": "bench", **where}).split(
                "/", 3
            )[3]
        )
