"""Lab Streaming Layer announces a stream to the whole network, unless its configuration says otherwise."""

import socket

_LOOPBACK_ONLY = """
[ports]
IPv6 = disable
MulticastPort = {port}
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
SessionID = test-{port}
"""


def loopback_only(folder):
    """The environment that confines a process. liblsl reads it once, so it must be set before any use."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        (folder / "lsl_api.cfg").write_text(_LOOPBACK_ONLY.format(port=probe.getsockname()[1]))
    return {"LSLAPICFG": str(folder / "lsl_api.cfg")}
