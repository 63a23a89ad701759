# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034 # The stages use these.
#
# What the stages of the packages' test share. The trial puts `release` and `root_uuid` before it.
set -uo pipefail
data_uuid=5a6af500-0000-4000-8000-000000000002
data_fstab="UUID=$data_uuid /srv/data sagafs defaults 0 2
LABEL=my\\040data/é /srv/alice sagafs fileset=alice 0 2"

equal() {
	[[ $1 == "$2" ]] || {
		echo "found \"$1\", and not \"$2\""
		return 1
	}
}

# Runs the caller's functions test_NAME in the order of its file. Each ends at its first failure.
run_tests() {
	local stage name output
	stage=$(basename "$0" .sh)
	while read -r name; do
		# In a condition, the shell would ignore -e.
		output=$({
			set -ex
			"test_$name"
		} </dev/null 2>&1)
		case $? in
		0) echo "test $stage::$name ... ok" ;;
		*) printf 'test %s ... FAILED\n%s\n' "$stage::$name" "$(tail -n 30 <<<"$output")" ;;
		esac
	done < <(sed -n 's/^test_\(.*\)() {$/\1/p' "$0")
}
