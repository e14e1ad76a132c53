"""The library that reads streams and files: ``subscribe``, ``read``, and the probe. It knows nothing of the server."""
