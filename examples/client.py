"""Puts a video, lists the library, and plays the video into a file.

Usage: MATINEE_TOKEN=... python client.py HOST:PORT VIDEO OUTPUT
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import grpc
from matinee.v1 import library_pb2 as messages
from matinee.v1.library_pb2_grpc import LibraryStub

Metadata = tuple[tuple[str, str], ...]


def parts(video: Path) -> Iterator[messages.PutRequest]:
    """An upload is a header, and then the data."""
    header = messages.PutHeader(name=video.name, size_bytes=video.stat().st_size)
    yield messages.PutRequest(header=header)
    with video.open("rb") as file:
        while data := file.read(1 << 20):
            yield messages.PutRequest(data=data)


def titles(library: LibraryStub, token: Metadata) -> Iterator[messages.Title]:
    """The library comes a page at a time."""
    request = messages.ListRequest()
    while True:
        page = library.List(request, metadata=token)
        yield from page.titles
        if not page.next_page_token:
            return
        request.page_token = page.next_page_token


def main(address: str, video: Path, output: Path) -> None:
    token = (("authorization", f"Bearer {os.environ['MATINEE_TOKEN']}"),)
    with grpc.insecure_channel(address) as channel:
        library = LibraryStub(channel)
        library.Put(parts(video), metadata=token)

        for title in titles(library, token):
            print(f"{title.name}: {title.size_bytes} bytes at {title.rate_bps} bit/s")

        # A refusal raises an RpcError whose code is RESOURCE_EXHAUSTED.
        with output.open("wb") as file:
            request = messages.PlayRequest(name=video.name)
            for chunk in library.Play(request, metadata=token):
                file.write(chunk.data)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
