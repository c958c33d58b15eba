"""The gloo group over which a run's ranks talk, beside the one that trains."""

import fcntl
import os
import socket
import struct
from contextlib import suppress
from typing import Any

import torch.distributed as dist

from polstore.errors import Unavailable, first_line

_VARIABLE = "GLOO_SOCKET_IFNAME"
_GET_ADDRESS = 0x8915  # Linux's SIOCGIFADDR.


def interface_toward(host: str) -> str | None:
    """Return the network interface by which this machine reaches `host`. Nothing is sent."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))
        for _, name in socket.if_nameindex():
            with suppress(OSError):
                reply = fcntl.ioctl(probe, _GET_ADDRESS, struct.pack("256s", name.encode()))
                if socket.inet_ntoa(reply[20:24]) == probe.getsockname()[0]:
                    return name
    return None


def _interface() -> str | None:
    """Return the network interface that gloo should use, or None to leave the choice to gloo.

    Gloo listens where the machine's own name leads, which is often its loopback. A run over NCCL
    never notices that. So across several nodes, NCCL's interface or the way to the first node is
    taken instead.
    """
    is_one_node = os.environ.get("LOCAL_WORLD_SIZE") == os.environ.get("WORLD_SIZE")
    if _VARIABLE in os.environ or is_one_node or "gloo" in dist.get_backend():
        return None
    chosen = os.environ.get("NCCL_SOCKET_IFNAME", "").removeprefix("=")
    if chosen in (name for _, name in socket.if_nameindex()):
        return chosen
    found = interface_toward(os.environ.get("MASTER_ADDR", "localhost"))
    return None if found == "lo" else found


def join() -> Any:
    """Return a new gloo group of all ranks, or raise Unavailable. Every rank must call this."""
    name = _interface()
    try:
        if name:
            os.environ[_VARIABLE] = name
        return dist.new_group(backend="gloo")
    except RuntimeError as error:
        raise Unavailable(
            f"the ranks cannot reach each other over gloo, which recording needs "
            f"({first_line(error)[-160:]}). Set {_VARIABLE} to the interface between the nodes."
        ) from None
    finally:
        if name:
            del os.environ[_VARIABLE]
