#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: build.sh RELEASE HEADERS_FOLDER
#
# Builds sagafs.ko in the current folder. If the headers have no Rust metadata, as Debian's have
# none, the kernel's crates are first compiled from its source, with its own configuration.
set -euo pipefail
release=$1
headers=$2
tree=$headers
"${0%/*}/check-kernel.sh" "$release" "$headers"

# The kernel's compiler may be hidden behind one of rustup's.
grep -qF "CONFIG_RUSTC_VERSION_TEXT=\"$(rustc --version)\"" "$headers/.config" || PATH=/usr/bin:$PATH
make=(make -j"$(nproc)" KERNELRELEASE="$release")

if [[ ! -f $headers/rust/libkernel.rmeta ]]; then
	work=$(mktemp -d -p "$PWD" kernel.XXXXXX)
	trap 'rm -rf "$work"' EXIT
	tree=$work/build
	mkdir "$work/source" "$tree"
	series=$(grep -oE '^[0-9]+\.[0-9]+' <<<"$release")
	tar -C "$work/source" --strip-components=1 -xf "/usr/src/linux-source-$series.tar.xz"
	cp "$headers/.config" "$tree"
	# Without its tools Kconfig would drop Rust and say nothing.
	"${make[@]}" -C "$work/source" O="$tree" rustavailable
	"${make[@]}" -C "$work/source" O="$tree" olddefconfig
	"${make[@]}" -C "$work/source" O="$tree" modules_prepare
	cp "$headers/Module.symvers" "$tree"
	# BTF needs a vmlinux, which this tree lacks.
	make+=(CONFIG_DEBUG_INFO_BTF_MODULES=)
fi
# In the source's own folder, the generated shims would not find their header.
mkdir -p objects
"${make[@]}" -C "$tree" M="$PWD" MO="$PWD/objects" modules
cp objects/sagafs.ko .
