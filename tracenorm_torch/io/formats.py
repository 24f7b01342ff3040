"""Telling a file's format from its content, and naming the formats that are not read."""

import re
import zipfile
from pathlib import Path

from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.files import is_compressed, opened, reporting_damage, suffix_of

TABLES = ("text", "arff", "jsonl", "parquet", "arrow")
BINARY_SUFFIXES = (
    *(".npy", ".npz", ".safetensors", ".pt", ".pth"),
    *(".h5", ".hdf5", ".parquet", ".pq", ".arrow", ".feather", ".mat"),
)
_OPENING_BYTES = 2**16  # room for the comments that open an ARFF file
_OLD_TORCH_MAGIC = re.escape(bytes.fromhex("8a0a6cfc9c46f9206aa85019"))
_SIGNATURES = {
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb".{4}\x00{4}\{": "safetensors",
    rb".{0,52}" + _OLD_TORCH_MAGIC: "torch",
    rb"(.{512})*?\x89HDF": "hdf5",  # perhaps after a user block, as in MATLAB 7.3
    rb"MATLAB 5": "matlab",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"ARROW1\x00|\xff{4}": "arrow",
}
_AS_NPZ = "save the arrays with numpy.savez"
_FOREIGN_BINARY = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code: save it as .npy",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    rb"SQLite format": "an SQLite database: export the table as CSV",
    rb"%PDF": "a PDF document: save the data as CSV",
    rb"RD[XAB][23]\n|X\n\x00\x00\x00": "an R data file: save the table with write.csv",
    rb"<stata_dta>": "a Stata file: export it as CSV",
    rb"\$FL[23]@": "an SPSS file: export it as CSV",
    rb"Obj\x01": "an Avro file: convert it to Parquet",
    rb"ORC[\x00-\x1f]": "an ORC file: convert it to Parquet",
    rb"CDF[\x01\x02\x05]": f"a NetCDF file: {_AS_NPZ}",
    rb"\x00\x00[\x08-\x0e][\x01-\x04]": f"an IDX file, as MNIST comes: {_AS_NPZ}, with one example a row",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard: decompress it first",
    rb"\x04\x22\x4d\x18": "compressed with LZ4: decompress it first",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive: unpack it first",
    rb".{257}ustar[\x00 ]": "a tar archive: unpack it first",
}
_FOREIGN_TEXT = {
    r"%%MatrixMarket": "a Matrix Market file: load it with scipy.io.mmread, and save it with scipy.sparse.save_npz",
    r"\s*<(\?xml|!doctype|html)": "an XML or HTML document: save the data as CSV",
    r"version https://git-lfs": "a Git LFS pointer, not the data itself: fetch that with `git lfs pull`",
    r'\s*(\[\s*[\[{]|\[\s*\n|\{\s*\n\s*")': "a JSON document: save it as JSON Lines, with one object a line, or as CSV",
}
_FOREIGN_SUFFIXES = {
    (".tfrecord", ".tfrecords"): f"a TFRecord file: {_AS_NPZ}",
    (".joblib", ".pkl", ".pickle"): _FOREIGN_BINARY[rb"\x80[\x02-\x05]"],
    (".fvecs", ".bvecs", ".ivecs"): "a file of raw vectors: save them as .npy",
}


def format_of(path: Path, request: Request) -> str:
    """One of `TABLES`, or the kind of an `Archive`. Any other format is refused by name."""
    with opened(path) as file:
        start = file.read(_OPENING_BYTES)
    if not start:
        raise ValueError(f"{path} is empty")
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            if is_compressed(path):
                raise ValueError(f"{path} is a compressed archive of arrays: decompress it first")
            return _zip_format(path) if kind == "zip" else kind
    text, suffix = start.decode(request.encoding or "utf-8", errors="replace").lstrip("\ufeff"), suffix_of(path)
    foreign = [what for signature, what in _FOREIGN_BINARY.items() if re.match(signature, start, re.DOTALL)]
    foreign += [what for signature, what in _FOREIGN_TEXT.items() if re.match(signature, text, re.IGNORECASE)]
    foreign += [what for suffixes, what in _FOREIGN_SUFFIXES.items() if suffix in suffixes]
    if foreign:
        raise ValueError(f"{path} is {foreign[0]}")
    if suffix in BINARY_SUFFIXES:
        raise ValueError(f"{path} is damaged, or is not the {suffix} file that its name says")
    if suffix == ".arff" or re.match(r"(?:\s|%.*+)*+@relation\s", text, re.IGNORECASE):
        return "arff"
    return "jsonl" if suffix in (".jsonl", ".ndjson") or re.match(r'\s*\{\s*"[^"\n]*"\s*:', text) else "text"


def _zip_format(path: Path) -> str:
    with reporting_damage(path, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        return "torch"
    if any(name.endswith(".npy") for name in names):
        return "npz"
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise ValueError(f"{path} is a spreadsheet or document: save the sheet as CSV")
    raise ValueError(f"{path} is a zip archive without arrays: unpack it first")
