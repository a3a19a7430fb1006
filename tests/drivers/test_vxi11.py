"""A VXI-11 instrument on loopback, which speaks just enough ONC RPC (RFC 5531) to answer a query."""

import socket
import struct
import threading

import pytest

from tdas.drivers.visa_link import VisaLink

CREATE_LINK, WRITE, READ, DESTROY_LINK = 10, 11, 12, 23
ANSWER, END_OF_MESSAGE = b"1.5\n", 4


def serve(listener, calls):
    with listener.accept()[0] as connection, connection.makefile("rb") as stream:
        while mark := stream.read(4):
            call = stream.read(int.from_bytes(mark) & 0x7FFFFFFF)
            number, _, _, _, _, procedure = struct.unpack_from(">6I", call)
            calls.append(procedure)
            results = {
                CREATE_LINK: struct.pack(">4I", 0, 1, 0, 1024),
                WRITE: bytes(4) + call[56:60],  # as many bytes as were sent
                READ: struct.pack(">3I", 0, END_OF_MESSAGE, len(ANSWER)) + ANSWER,
            }
            reply = struct.pack(">6I", number, 1, 0, 0, 0, 0) + results.get(procedure, bytes(4))
            connection.sendall((1 << 31 | len(reply)).to_bytes(4) + reply)


@pytest.mark.parametrize(("ending", "farewell"), [("close", [DESTROY_LINK]), ("drop", [])])
def test_a_dropped_link_gets_no_farewell_to_wait_for(ending, farewell):
    calls = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        instrument = threading.Thread(target=serve, args=(listener, calls), daemon=True)
        instrument.start()
        link = VisaLink(f"TCPIP::127.0.0.1,{listener.getsockname()[1]}::INSTR", "@py", "\n", 10.0, {})
        link.connect()
        link.send(b"MEAS?\n")
        assert link.receive(10.0) == ANSWER
        getattr(link, ending)()
        instrument.join(30)
    assert calls == [CREATE_LINK, WRITE, READ, *farewell]
