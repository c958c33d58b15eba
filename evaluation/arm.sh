#!/usr/bin/env bash
# Prepares FOLDER/python, which runs this checkout on an emulated ARM machine with another torch.
# It needs micromamba, and Debian's qemu-user-static and gcc-aarch64-linux-gnu.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
folder=$(mkdir -p "$1" && cd "$1" && pwd)
rust=1.94.0 torch=2.10.0 target=aarch64-unknown-linux-gnu

for tool in micromamba qemu-aarch64-static aarch64-linux-gnu-gcc; do
    command -v $tool >/dev/null || { echo "$tool is missing. See the top of $0." >&2; exit 2; }
done
install() { micromamba create --quiet --yes --override-channels --channel conda-forge "$@"; }

if [ ! -e "$folder/installed" ]; then
    rm -rf "$folder/rust" "$folder/system" "$folder/packages"
    install --prefix "$folder/rust" rust=$rust rust-std-$target=$rust
    install --prefix "$folder/system" --platform linux-aarch64 \
        python=3.11 sysroot_linux-aarch64 libstdcxx
    "$project/.venv/bin/pip" install --quiet --no-compile --no-warn-conflicts \
        --target "$folder/packages" \
        --python-version 3.11 --only-binary :all: \
        --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 \
        --platform manylinux_2_24_aarch64 --platform manylinux2014_aarch64 \
        torch==$torch blake3 msgspec numcodecs numpy obstore pynacl rich safetensors scipy \
        'typer<0.29' urllib3 zarr
    touch "$folder/installed"
fi

PATH=$folder/rust/bin:$PATH PYO3_NO_PYTHON=1 PYO3_BUILD_EXTENSION_MODULE=1 \
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
    env -u PYO3_PYTHON cargo build --quiet --release --features python --target $target \
    --manifest-path "$project/rust/Cargo.toml" --target-dir "$folder/target"
rm -rf "$folder/packages/polstore"
cp -rL "$project/polstore" "$folder/packages/"
cp "$folder/target/$target/release/lib_native.so" "$folder/packages/polstore/_native.abi3.so"

cat >"$folder/python" <<END
#!/bin/sh
exec qemu-aarch64-static -cpu neoverse-n1 -L "$folder/system/aarch64-conda-linux-gnu/sysroot" \\
    -E LD_LIBRARY_PATH="$folder/system/lib" -E PYTHONPATH="$folder/packages" \\
    -U PYTHONDONTWRITEBYTECODE "$folder/system/bin/python3.11" -P "\$@"
END
chmod +x "$folder/python"
