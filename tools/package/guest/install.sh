#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Installs the packages in the clean system, and makes two disks of it for the guest to boot.
# shellcheck source=/dev/null
. "${0%/*}/common.sh"
: "${release:?}" "${root_uuid:?}" "${data_fstab:?}"

test_the_packages_install() {
	if compgen -G '/mnt/sagafs-dkms_*.deb'; then
		apt-get -qq update
		apt-get -qq --yes --no-install-recommends install "linux-headers-$release" \
			--target-release '*-backports' libelf-dev libdw-dev
		# Without the kernel's source it must say so, and leave apt in working order.
		apt-get --yes --no-install-recommends install /mnt/*.deb 2>&1 | tee /tmp/said
		source=$(grep -m1 -o 'linux-source-[^ ]*=[^[:space:]]*' /tmp/said)
		apt-get -qq --yes --no-install-recommends install "$source"
		dpkg-reconfigure sagafs-dkms
		# The guest need not carry the source.
		apt-get -qq --yes purge "${source%=*}"
		apt-get clean
	else
		apt-get --yes --no-install-recommends install /mnt/*.deb 2>&1 | tee /tmp/said
		[[ $(uname -r) == "$release" ]] || grep "module is for Linux $release" /tmp/said
	fi
	equal "$(dpkg --audit)" ""
	equal "$(modprobe --set-version "$release" --resolve-alias fs-sagafs)" sagafs
}

test_the_tools_have_man_pages_and_completions() {
	zgrep -q EXAMPLES /usr/share/man/man8/sagafs-clone.8.gz
	ls /usr/share/man/man8/{sagafs,mkfs.sagafs,fsck.sagafs}.8.gz
	ls /usr/share/zsh/vendor-completions/_sagafs /usr/share/fish/vendor_completions.d/sagafs.fish
	bash -c '. /usr/share/bash-completion/completions/sagafs; complete -p sagafs'
}

test_the_system_fits_on_disks() {
	mkdir -p /opt/trial /srv/data /srv/alice
	cp /mnt/*.sh /opt/trial
	cp "/boot/initrd.img-$release" /mnt/initrd.img
	# An emulated guest beside other work can take longer than systemd would wait.
	mkdir -p /etc/systemd/system.conf.d
	printf '[Manager]\nDefaultDeviceTimeoutSec=600\nDefaultTimeoutStartSec=600\n' \
		>/etc/systemd/system.conf.d/trial.conf
	# These take much of an emulated boot, and are not about filesystems.
	systemctl mask getty.target serial-getty@ttyS0.service timers.target e2scrub_reap.service \
		ldconfig.service modprobe@.service \
		systemd-{hwdb-update,journal-catalog-update,sysusers,update-done}.service
	size=$(($(du -sm /tmp/system | cut -f1) * 3 / 2 + 256))M

	run_at_boot ext4
	echo "LABEL=ext4-root / ext4 defaults 0 1" >/etc/fstab
	mke2fs -q -t ext4 -L ext4-root -d /tmp/system /mnt/ext4.img "$size"

	run_at_boot sagafs
	printf '%s\n' "UUID=$root_uuid / sagafs defaults 0 1" "$data_fstab" >/etc/fstab
	mkfs.sagafs -U "$root_uuid" --from /tmp/system /mnt/sagafs.img "$size"

	truncate -s 256M /mnt/data.img
	chown --reference=/mnt /mnt/*.img
}

run_at_boot() {
	cat >/etc/systemd/system/trial.service <<-END
		[Unit]
		After=multi-user.target
		SuccessAction=poweroff
		FailureAction=poweroff
		[Service]
		ExecStart=bash -c 'bash /opt/trial/$1.sh >/dev/ttyS1 2>&1'
		[Install]
		WantedBy=multi-user.target
	END
	systemctl enable trial.service
}

run_tests >/mnt/install.results
