#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs in the Debian root. Usage: install.sh SUITE [PACKAGE...]
set -euo pipefail
suite=$1
shift

# Packages must not start their daemons.
printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
chmod +x /usr/sbin/policy-rc.d

# The suite comes from the same mirror as the base system.
mirror=$(awk '$1 == "deb" { for (i = 2; i <= NF; i++) if ($i ~ /:\/\//) { print $i; exit } }' \
	/etc/apt/sources.list)
if [[ $suite == *-backports ]]; then
	echo "deb $mirror $suite main" >/etc/apt/sources.list.d/backports.list
fi

apt-get -qq --error-on=any update
# An interrupted run may have left packages half installed.
dpkg --configure -a || apt-get -qq --yes --fix-broken install
# The kernel's source must stay that of its binary, even when perf, which shares it, is upgraded.
apt-get -q --yes --no-install-recommends --allow-downgrades --target-release "$suite" \
	-o APT::Get::Upgrade-By-Source-Package=false install "$@" |
	sed -nu '/^Need to get\|^Fetched\|^Setting up/p'
apt-get clean
