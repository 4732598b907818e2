#!/usr/bin/env python3
"""Counts the words of some files on a pool, with Python's standard library alone.

Usage: count_words.py TOKEN_FILE POOL_CA_FILE FILE...
"""

import base64
import hashlib
import http.client
import json
import pathlib
import ssl
import sys
import time
import urllib.parse
import uuid


class Pool:
    def __init__(self, token_file, ca_file):
        token = json.loads(pathlib.Path(token_file).read_bytes())
        self.replicas, self.secret = token["replicas"], token["secret"]
        self.tls = ssl.create_default_context(cafile=ca_file)

    def send(self, method, path, body=None):
        """Finds the leader and returns its answer. The key makes a repeat harmless."""
        headers = {"Authorization": "Bearer " + self.secret, "Idempotency-Key": str(uuid.uuid4())}
        for attempt in range(40):
            connection = http.client.HTTPSConnection(self.replicas[0], context=self.tls, timeout=60)
            try:
                connection.request(method, path, body, headers)
                response = connection.getresponse()
                answer = response.read()
                if response.status < 300:
                    return answer
                problem = json.loads(answer)["error"]
                if response.status == 307:
                    leader = urllib.parse.urlsplit(response.headers["Location"]).netloc
                    self.replicas = [leader] + [other for other in self.replicas if other != leader]
                    continue
                if response.status != 503:
                    break
            except (OSError, http.client.HTTPException) as error:
                problem = error
            finally:
                connection.close()
            self.replicas.append(self.replicas.pop(0))
            time.sleep(0.02 * attempt)
        raise RuntimeError(f"{method} {path}: {problem}")

    def call(self, method, path, value=None):
        return json.loads(self.send(method, path, None if value is None else json.dumps(value)))

    def upload(self, name, content):
        # A CID is "b", then in base 32: version 1, raw, SHA-256, 32 bytes, and the hash.
        binary = b"\x01\x55\x12\x20" + hashlib.sha256(content).digest()
        cid = "b" + base64.b32encode(binary).decode().lower().rstrip("=")
        self.send("PUT", f"/v1/files/~/{cid}", content)
        return {"name": name, "cid": cid, "size": len(content)}

    def download(self, file):
        query = urllib.parse.urlencode({"store": file.get("store", "")})
        return self.send("GET", f"/v1/files/~/{file['cid']}?{query}")

    def wait(self, job):
        while (status := self.call("GET", f"/v1/jobs/{job}?wait=30s"))["state"] == "active":
            pass
        return status

    def tasks(self, job):
        cursor = 0
        while cursor is not None:
            page = self.call("GET", f"/v1/tasks?id={job}&cursor={cursor}")
            yield from page["tasks"]
            cursor = page.get("next")


def main(token_file, ca_file, *paths):
    pool = Pool(token_file, ca_file)
    files = [pool.upload(f"text-{n}", pathlib.Path(path).read_bytes()) for n, path in enumerate(paths)]
    step = {
        "name": "count",
        "for": [{"vars": ["n"], "range": {"first": 0, "last": len(files) - 1}}],
        "shell": "wc -w < text-$n > count-$n",
        "inputs": [{"from": "text-$n"}],
        "outputs": [{"name": "count-$n"}],
    }
    job = pool.call("POST", "/v1/jobs", {"job": {"name": "count-words", "files": files, "steps": [step]}})["id"]
    status = pool.wait(job)
    for task in pool.tasks(job):
        result = int(pool.download(task["outputs"][0])) if task["state"] == "done" else task["reason"]
        print(f"{paths[task['index']]}: {result}")
    return 0 if status["state"] == "done" else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) > 3 else __doc__)
