"""Telling a capture's format from its content, and calling its reader."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from tdas.base.errors import InputError
from tdas.base.files import detect_encoding, read_head
from tdas.records.captures import archives, arrays, cassy, matlab, spreadsheets, text, waveforms
from tdas.records.captures.columns import Columns, reading

Reader = Callable[[Path, Sequence[str]], Columns]


_READABLE: tuple[tuple[bytes, str, Reader], ...] = (
    (rb"(RIF[FX]|RF64)....WAVE", "a WAV file", waveforms.read_wav),
    (rb"MATLAB 7\.3|\x89HDF\r\n", "an HDF5 file", arrays.read_hdf5),
    (rb"MATLAB 5", "a MATLAB file", matlab.read_mat),
    (rb"\x93NUMPY", "a NumPy array", arrays.read_npy),
    (rb"PK\x03\x04", "a zip archive", archives.read_zip),
    (rb"\xd0\xcf\x11\xe0", "an Office 97 file, such as .xls", spreadsheets.read_xls),
    (rb"TDSm", "an NI TDMS file", arrays.read_tdms),
    (rb"T\0?i\0?t\0?l\0?e\0?:.*P\0?l\0?o\0?t\0?n\0?a\0?m\0?e\0?:", "a SPICE .raw file", waveforms.read_spice),
    (rb"CL\d\r?\n", "a CASSY Lab file", cassy.read_lab),
    (rb"(\xef\xbb\xbf)?\s*<(\?xml.*<)?cassylab\b", "a CASSY Lab 2 file", cassy.read_labx),
    (rb".{0,40}WAVEDESC", "a LeCroy .trc file", waveforms.read_scope),
    (rb"..:WFM#00", "a Tektronix .wfm file", waveforms.read_scope),
    (rb":?WFMP(RE)?:.*:CURVE? ?#", "a Tektronix .isf file", waveforms.read_scope),
    (rb"[AR]G\d\d.{0,7}\0", "a Keysight or Rigol .bin file", waveforms.read_scope),
    (rb"\xa5\xa5|[\x01\x02]\xff\xff\xff|\xa1\xa5", "a Rigol .wfm file", waveforms.read_scope),
)
_UNREADABLE = (
    (rb"\x1f\x8b|BZh\d1AY|7z\xbc\xaf|\xfd7zXZ|Rar!", "a compressed file. Unpack it"),
    (rb"fLaC|OggS|ID3[\x02-\x04]|....ftyp|FORM....AIF", "compressed or other sound. Convert it to WAV"),
    (rb"PAR1", "a Parquet file. Export it as CSV"),
    (rb"\x80[\x02-\x05]", "a Python pickle, which is never opened, as it can run code. Save it with numpy.savez"),
    (rb"%PDF|\x89PNG|\xff\xd8\xff", "a picture or a document. Export the samples as CSV"),
)


def read_columns(path: Path, picked: Sequence[str], wants_clock: bool, progress: text.Progress) -> Columns:
    """`picked` are the names of variables, of a sheet, or of a table in an archive."""
    head = read_head(path, 4096)
    for signature, kind, reader in _READABLE:
        if re.match(signature, head, re.DOTALL):
            with reading(path, kind):
                try:
                    return reader(path, picked)
                except InputError as error:
                    raise InputError(f"{path} is {kind}. {error}") if "tdas[formats]" in str(error) else error from None
    for signature, cure in _UNREADABLE:
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{path} is neither text nor a format that tdas reads: it is {cure}.")
    if "\0" in head.decode(detect_encoding(head), "replace").rstrip("\0") and path.suffix.lower() in (
        ".wfm",
        ".bin",
        ".trc",
    ):
        with reading(path, "an oscilloscope's file"):  # some have no signature
            return waveforms.read_scope(path, picked)
    if picked:
        raise InputError(f"{path} is a table of text, which has no variables. Pick its columns with --channel.")
    return text.read_text_capture(path, wants_clock, progress)
