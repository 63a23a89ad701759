#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs in the Debian root. Usage: kernel.sh RELEASE SERIES BUILD_FOLDER
#
# Debian's headers have no Rust metadata, so the kernel's crates are compiled from its source, with
# the stock configuration.
set -euo pipefail
release=$1
source=/usr/src/linux-source-$2
build=$3
headers=/usr/src/linux-headers-$release

if ! grep -qF "CONFIG_RUSTC_VERSION_TEXT=\"$(rustc --version)\"" "$headers/.config"; then
	echo "Linux $release was not built by $(rustc --version), so that cannot build modules for it" >&2
	exit 1
fi

rm -rf "$source" "$build"
mkdir "$build"
echo "Unpacking $source.tar.xz"
tar -C /usr/src -xf "$source.tar.xz"
cp "$headers/.config" "$build"
make --silent -C "$source" O="$build" olddefconfig
if ! grep -qx CONFIG_RUST=y "$build/.config"; then
	echo "Kconfig turned Rust off:" >&2
	make -C "$source" O="$build" rustavailable
	exit 1
fi
make -j"$(nproc)" -C "$source" O="$build" KERNELRELEASE="$release" modules_prepare |
	sed -nu '/^  \(RUSTC\|BINDGEN\)/p'
cp "$headers/Module.symvers" "$build"
