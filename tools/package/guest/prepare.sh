#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Makes a minimal root into a system that boots. Usage: prepare.sh BACKPORTS RELEASE INITRAMFS_PACKAGE
set -euo pipefail
backports=$1 release=$2 initramfs=$3
install() { apt-get -qq --yes --no-install-recommends install "$@" >/dev/null; }

mirror=$(grep -m1 -oE '[a-z]+://[^ ]+' /etc/apt/sources.list)
echo "deb $mirror $backports main" >/etc/apt/sources.list.d/backports.list
apt-get -qq --error-on=any update

# Only the guest's own drivers go in its initramfs, which an emulated processor unpacks slowly.
mkdir -p /etc/initramfs-tools/conf.d /etc/dracut.conf.d
printf 'MODULES=list\nRESUME=none\n' >/etc/initramfs-tools/conf.d/guest
printf 'hostonly=no\ndrivers="virtio_blk ext4"\n' >/etc/dracut.conf.d/guest.conf
install "$initramfs" e2fsprogs kmod systemd-sysv udev zstd
printf 'virtio_blk\next4\n' >>/etc/initramfs-tools/modules
install --target-release "$backports" linux-base
install "linux-image-$release"
apt-get clean
