"""Keeps the dashboard open. ``python -m benchmarks.browser PORT SECONDS`` prints how often the page refreshed."""

import json
import os
import sys

from tests.kit.browser import dashboard

if __name__ == "__main__":
    os.nice(10)  # A wall display would be another machine.
    with dashboard(f"127.0.0.1:{sys.argv[1]}") as page:
        page.wait_for_selector("#now-valid:text-matches('^[1-9]')", timeout=120_000)
        os.write(2, b"open")
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.wait_for_timeout(1000 * float(sys.argv[2]))
    print(json.dumps({"refreshes": sum("/api/fleet" in url for url in requests)}))
