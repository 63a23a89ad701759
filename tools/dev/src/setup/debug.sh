#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs in the Debian root. Usage: debug.sh SOURCE BUILD_FOLDER RELEASE OPTIONS
#
# Builds a kernel with just the given lines of configuration. An interrupted build carries on.
set -euo pipefail
build=$2
# Rust code can be built with KASAN only beside clang.
kbuild=(make --silent -C "$1" O="$build" LLVM=1 KERNELRELEASE="$3")

echo "$4" >"$build/wanted.config"
"${kbuild[@]}" KCONFIG_ALLCONFIG="$build/wanted.config" allnoconfig
if grep ^CONFIG_ "$build/wanted.config" | grep -vxFf "$build/.config" >&2; then
	echo "Kconfig dropped the options above" >&2
	exit 1
fi
"${kbuild[@]}" -j"$(nproc)" vmlinux modules
