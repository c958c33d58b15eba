"""Names the format of a file that cannot be used, so that nobody takes it for a damaged one."""

from pathlib import Path

from polstore.files import reading

_BY_BEGINNING = {
    b"GGUF": "GGUF",
    b"lmgg": "GGML",
    b"tjgg": "GGML",
    b"\x89HDF\r\n": "HDF5",
    b"\x93NUMPY": "NumPy's .npy",
    b"PAR1": "Parquet",
    b"ARROW1": "Arrow",
    b"ORC": "ORC",
    b"Obj\x01": "Avro",
    b"SQLite format 3": "SQLite",
    b"MATLAB": "MATLAB",
    b"%PDF": "PDF",
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"7z\xbc\xaf": "7z",
    b"Rar!": "RAR",
}
# These formats cannot be told by their first bytes.
_BY_SUFFIX = {
    ".onnx": "ONNX",
    ".pb": "TensorFlow's protocol buffer",
    ".tfrecord": "TFRecord",
    ".tflite": "TensorFlow Lite",
    ".pte": "ExecuTorch",
    ".msgpack": "Flax's MessagePack",
    ".mlmodel": "Core ML",
    ".engine": "TensorRT",
    ".keras": "Keras",
    ".npz": "NumPy's .npz",
    ".xlsx": "Excel",
    ".ods": "OpenDocument",
    ".tar": "tar",
    ".zip": "zip",
}
_COMPRESSED = ("gzip", "bzip2", "xz", "Zstandard", "7z", "RAR", "tar", "zip")


def name_of(path: Path) -> str | None:
    """Return the name of the file's format, by its first bytes or its suffix. None if neither is
    listed here."""
    front = reading.beginning(path)
    for beginning, name in _BY_BEGINNING.items():
        if front.startswith(beginning):
            return name
    # ONNX begins with its version, and then most often names the program that wrote it.
    if front[:1] == b"\x08" and front[2:3] == b"\x12":
        return "ONNX"
    return _BY_SUFFIX.get(path.suffix.lower())


def remedy_for(name: str, otherwise: str) -> str:
    """Return the advice for a file in the format `name`: to unpack it, or else `otherwise`."""
    return "Unpack it first." if name in _COMPRESSED else otherwise
