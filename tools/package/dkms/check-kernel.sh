#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: check-kernel.sh RELEASE HEADERS_FOLDER
#
# Says what is missing to build sagafs for a kernel, and fails if anything is.
set -u
release=$1
headers=$2
oldest=7.2
series=$(grep -oE '^[0-9]+\.[0-9]+' <<<"$release")
missing=()

setting() { sed -n "s/^CONFIG_$1=\"\?\([^\"]*\).*/\1/p" "$headers/.config"; }
package_version() { dpkg-query --show --showformat='${Version}' "$1" 2>/dev/null; }

check_kernel() {
	if ! printf '%s\n' "$oldest" "$series" | sort --check=quiet --version-sort; then
		missing+=("Linux $oldest or later: on Debian 13, take it from trixie-backports")
	elif [[ ! -f $headers/.config ]]; then
		missing+=("its headers in $headers: install linux-headers-$release")
	else
		for option in RUST FS_IOMAP 64BIT; do
			[[ $(setting $option) == y ]] || missing+=("CONFIG_$option=y: use a kernel that has it")
		done
	fi
}

check_tools() {
	local rustc source=linux-source-$series
	rustc=$(setting RUSTC_VERSION_TEXT)
	if [[ $(rustc --version 2>/dev/null) != "$rustc" && $(/usr/bin/rustc --version 2>/dev/null) != "$rustc" ]]; then
		missing+=("the compiler that built it, $rustc: install that rustc")
	fi
	for tool in bindgen rustfmt; do
		command -v $tool >/dev/null || missing+=("$tool: install it")
	done

	[[ -f $headers/rust/libkernel.rmeta ]] && return
	local wanted
	wanted=$(package_version "linux-headers-$release")
	if [[ ! -f /usr/src/$source.tar.xz || $(package_version "$source") != "$wanted" ]]; then
		missing+=("its source, since its headers have no Rust metadata: install $source${wanted:+=$wanted}")
	fi
}

check_kernel
((${#missing[@]})) || check_tools
((${#missing[@]})) || exit 0
{
	echo "sagafs cannot be built for Linux $release. It needs:"
	printf '  - %s\n' "${missing[@]}"
} >&2
exit 1
