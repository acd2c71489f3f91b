"""Where servers listen. Dask binds every interface unless it is told otherwise."""

import ipaddress
import socket

LOOPBACK = "127.0.0.1"
DASHBOARD_ADDRESS = f"{LOOPBACK}:8787"
"""Dask moves to a free port when this one is taken."""
ANY_LOOPBACK_PORT = f"{LOOPBACK}:0"


def is_loopback(host: str) -> bool:
    """Whether a host's name or address stands for this machine's loopback interface."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        pass
    try:
        return ipaddress.ip_address(socket.gethostbyname(host)).is_loopback
    except (OSError, UnicodeError):
        return False
