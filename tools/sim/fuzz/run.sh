#!/bin/sh
# Builds the fuzz targets, and runs each for FUZZ_SECONDS. These are the flags of
# `cargo fuzz run --sanitizer none`, which stable Rust has too, so that tool is not needed.
set -eu
cd "$(dirname "$0")"

command -v c++ >/dev/null || {
	echo "c++ was not found, and libFuzzer is built with it: install g++, and run make again" >&2
	exit 1
}

RUSTFLAGS="--cfg fuzzing -Cpasses=sancov-module"
for option in level=4 inline-8bit-counters pc-table; do
	RUSTFLAGS="$RUSTFLAGS -Cllvm-args=-sanitizer-coverage-$option"
done
export RUSTFLAGS
# Naming the target keeps the flags from build scripts.
host=$("${CARGO:-cargo}" -vV | sed -n 's/^host: //p')
"${CARGO:-cargo}" build --release --locked --target "$host" --target-dir target

# Each with the length of its longest input.
for target in mount:40 replay:40 dump:41 ioctl:400 acl:40; do
	name=${target%:*}
	mkdir -p "corpus/$name" "artifacts/$name"
	"target/$host/release/$name" "corpus/$name" -artifact_prefix="artifacts/$name/" \
		-max_total_time="${FUZZ_SECONDS:-90}" -max_len="${target#*:}" -len_control=0 \
		-timeout=20 -rss_limit_mb=1024
done
