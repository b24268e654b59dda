"""A bucket on the loopback interface: what TensorStore asks of Cloud Storage's JSON API."""

import itertools
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

NAME = "bucket"


class StandIn(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.lock, self.generations = threading.Lock(), itertools.count(1)
        self.reset()

    def reset(self):
        self.objects = {}  # by key: the generation and the bytes
        self.states = []  # all objects, after each change that a client has made
        self.requests, self.bytes_read = 0, 0
        self.refuses = lambda method, key: False

    def put(self, key, data):
        self.objects[key] = next(self.generations), data

    def put_folder(self, key, folder):
        for file in folder.rglob("*"):
            if file.is_file():
                self.put(f"{key}/{file.relative_to(folder)}", file.read_bytes())

    def answer(self, method, target, headers, body):
        """The status, the body and the headers."""
        self.requests += 1
        url = urlsplit(target)
        query = dict(parse_qsl(url.query))
        bucket, key = re.fullmatch(r"(?:/upload)?/storage/v1/b/([^/]+)/o/?(.*)", url.path).groups()
        key = query.get("name") or unquote(key)
        if bucket != NAME or self.refuses(method, key):
            return 403, b'{"error": {"message": "Forbidden"}}', {}
        if not key:
            first, end = query.get("startOffset", ""), query.get("endOffset", "\U0010ffff")
            items = [self.facts(key) for key in sorted(self.objects) if first <= key < end]
            return 200, json.dumps({"items": items}).encode(), {}
        generation, data = self.objects.get(key, (0, None))
        if int(query.get("ifGenerationMatch", generation)) != generation:
            return 412, b"", {}
        if method != "POST" and data is None:
            return 404, b"", {}
        if method != "GET":
            self.put(key, body) if method == "POST" else self.objects.pop(key)
            self.states.append(dict(self.objects))
            return (200, json.dumps(self.facts(key)).encode(), {}) if method == "POST" else (204, b"", {})
        if query.get("alt") != "media":
            return 200, json.dumps(self.facts(key)).encode(), {}
        status, more = 200, {"x-goog-generation": generation}
        if asked := re.fullmatch(r"bytes=(\d+)-(\d*)", headers.get("Range", "")):
            first, end = int(asked[1]), min(int(asked[2] or len(data)) + 1, len(data))
            if first >= len(data):
                return 416, b"", {}
            status, more["Content-Range"], data = 206, f"bytes {first}-{end - 1}/{len(data)}", data[first:end]
        self.bytes_read += len(data)
        return status, data, more

    def facts(self, key):
        generation, data = self.objects[key]
        return {"name": key, "generation": str(generation), "size": str(len(data))}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with self.server.lock:
            status, data, headers = self.server.answer(self.command, self.path, self.headers, body)
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(data)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_POST = do_DELETE = serve

    def log_message(self, *_):
        pass
