"""An HTTP server and a mail server on loopback, which keep what they are sent. Each is away until it is entered."""

import email
import email.policy
import json
import socketserver
import threading
from http.server import BaseHTTPRequestHandler

from tests.kit.peers import free_port


class _Tcp(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True


class _Server:
    def __init__(self):
        self.port = free_port()
        self.got = []

    def __enter__(self):
        self._server = _Tcp(("127.0.0.1", self.port), self.Handler)
        self._server.owner = self
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class Hook(_Server):
    """It gives its ``answers``, each a status and headers, and after them 200."""

    def __init__(self, *answers):
        super().__init__()
        self.answers = list(answers)
        self.url = f"http://127.0.0.1:{self.port}/hook"

    @property
    def events(self):
        return [event for request in self.got if request.status == 200 for event in request.content["events"]]

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            hook = self.server.owner
            self.content = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
            self.status, headers = hook.answers.pop(0) if hook.answers else (200, {})
            hook.got.append(self)
            self.send_response(self.status)
            for name, value in {"Content-Length": "0", **headers}.items():
                self.send_header(name, value)
            self.end_headers()

        def do_GET(self):
            self.do_POST()

        def log_message(self, *_):
            pass


class Mailbox(_Server):
    """It refuses mail for ``nobody``."""

    @property
    def url(self):
        return f"mailto://127.0.0.1:{self.port}?from=pdc@example.org&to=ops@example.org"

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"220 ready\r\n")
            for line in self.rfile:
                if line.upper().startswith(b"DATA"):
                    self.wfile.write(b"354 go on\r\n")
                    data = b"".join(each.removeprefix(b".") for each in iter(self.rfile.readline, b".\r\n"))
                    self.server.owner.got.append(email.message_from_bytes(data, policy=email.policy.default))
                code = 221 if line.upper().startswith(b"QUIT") else 550 if b"nobody" in line else 250
                self.wfile.write(b"%d said\r\n" % code)
