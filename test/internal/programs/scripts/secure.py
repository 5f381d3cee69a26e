"""What the Python services need to be relays. Each context is None where its side is plaintext."""

import os
import ssl

scheme, _, backend = os.environ["BACKEND"].rpartition("://")
calling = serving = None
if scheme == "https":
    calling = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    calling.check_hostname, calling.verify_mode = False, ssl.CERT_NONE
if os.environ.get("SERVE") == "https":
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(os.environ["CERT"])
