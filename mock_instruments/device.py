"""What a server needs of a mock device."""

from tdas.mock_instruments.bench import Bench


class Device:
    """Bytes in, bytes out, with a bench behind. The n-th input is the n-th probe, and likewise the outputs."""

    ending = b"\n"
    split_replies = False
    """Whether the line ending is sent apart from the reply, with Nagle's algorithm left on."""
    boot_time = 0.0
    """How long it is deaf after its serial port has been opened."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.readings = 0
        self.on_serial = False

    def take(self, buffer: bytes) -> tuple[bytes | None, bytes]:
        """Split off the first whole message, if there is one."""
        message, found, rest = buffer.partition(self.ending)
        return (message, rest) if found else (None, buffer[-65536:])

    def answer(self, message: bytes) -> bytes:
        """Carry out a message, and return the reply, which may be empty."""
        raise NotImplementedError

    def reset(self) -> bytes:
        """The serial port has been opened. Return what the device then says unasked."""
        return b""

    def measure(self, probe: int) -> float:
        """Read a probe; an input with none wired to it reads zero."""
        self.readings += 1
        return float(self.bench.read(probe)) if probe < len(self.bench.circuit.probes) else 0.0

    def drive(self, output: int, volts: float) -> None:
        """Set an output, if it is wired to the circuit."""
        if output < len(self.bench.levels):
            self.bench.write(output, volts)
