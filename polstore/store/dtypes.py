"""Element types, under torch's names, with what Zarr and safetensors call them."""

from typing import NamedTuple


class Dtype(NamedTuple):
    """An element type's width in bytes, its name in safetensors if any, and whether Zarr has it."""

    width: int
    safetensors: str | None = None
    in_zarr: bool = False


DTYPES = {
    "bool": Dtype(1, "BOOL", True),
    **{f"int{bits}": Dtype(bits // 8, f"I{bits}", True) for bits in (8, 16, 32, 64)},
    **{f"uint{bits}": Dtype(bits // 8, f"U{bits}", True) for bits in (8, 16, 32, 64)},
    **{f"float{bits}": Dtype(bits // 8, f"F{bits}", True) for bits in (16, 32, 64)},
    "bfloat16": Dtype(2, "BF16"),
    "complex32": Dtype(4),
    "bcomplex32": Dtype(4),
    "complex64": Dtype(8, "C64", True),
    "complex128": Dtype(16, None, True),
    "float8_e4m3fn": Dtype(1, "F8_E4M3"),
    "float8_e4m3fnuz": Dtype(1, "F8_E4M3FNUZ"),
    "float8_e5m2": Dtype(1, "F8_E5M2"),
    "float8_e5m2fnuz": Dtype(1, "F8_E5M2FNUZ"),
    "float8_e5m3fnu": Dtype(1),
    "float8_e8m0fnu": Dtype(1, "F8_E8M0"),
    "float4_e2m1fn_x2": Dtype(1),
    **{f"{sign}int{bits}": Dtype(1) for sign in ("", "u") for bits in range(1, 8)},
    **dict.fromkeys(("bits1x8", "bits2x4", "bits4x2", "bits8"), Dtype(1)),
    "bits16": Dtype(2),
}


def zarr_type(dtype: str) -> str:
    """Return Zarr's name for a type. One that Zarr lacks becomes an unsigned integer as wide."""
    return dtype if DTYPES[dtype].in_zarr else f"uint{8 * DTYPES[dtype].width}"


def is_float(dtype: str) -> bool:
    """Return whether a type is floating point or complex."""
    return "float" in dtype or "complex" in dtype
