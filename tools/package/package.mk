# SPDX-License-Identifier: GPL-2.0
#
# Documentation/installing.rst describes these targets.

PREFIX ?= /usr/local
export PREFIX DESTDIR INITRAMFS

.PHONY: install install-tools install-source install-module uninstall deb deb-dkms test-package test-dkms

package = $(CARGO) run --quiet --package sagafs-package --
version := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
documents = "$$DESTDIR$$PREFIX/share/doc/sagafs"
source = "$$DESTDIR$$PREFIX/src/sagafs-$(version)"
module = $(if $(KDIR),build/kdir/sagafs.ko,build/$(if $(filter-out stock,$(KERNEL)),$(KERNEL)-)module/stripped.ko)
sagafs-install = build/bin/sagafs install --prefix="$$PREFIX" $(if $(DESTDIR),--destdir="$$DESTDIR")

# Under sudo the PATH seldom has cargo, and what make has built is then taken as it is.
unless-built = $(if $(and $(wildcard $2),$(shell command -v $(CARGO) >/dev/null || echo none)),,$1)

install: install-tools install-source $(if $(KDIR),install-module)
	@test -n "$$KDIR$$DESTDIR" || echo "For the module, run 'make install-module', or 'dkms install $$PREFIX/src/sagafs-$(version)'"

install-tools: $(call unless-built,tools,build/bin/sagafs)
	@$(sagafs-install)
	@install -D -m 644 -t $(documents) README.md COPYING
	@install -D -m 644 -t $(documents)/Documentation Documentation/*.rst Documentation/*.svg

install-source:
	@rm -rf $(source)
	@install -D -m 755 -t $(source) tools/package/dkms/*.sh
	@umask 022 && cp -R --no-preserve=mode Kbuild fs include $(source)
	@umask 022 && sed 's/@VERSION@/$(version)/' tools/package/dkms/dkms.conf >$(source)/dkms.conf

install-module: $(call unless-built,module,$(module))
	@release=$$(tr '\0' '\n' <$(module) | sed -n 's/^vermagic=\([^ ]*\).*/\1/p') && \
		install -v -D -m 644 $(module) "$$DESTDIR/lib/modules/$${release:?}/updates/sagafs.ko" && \
		{ test -n "$$DESTDIR" || depmod "$$release"; }

uninstall: $(call unless-built,tools,build/bin/sagafs)
	@$(sagafs-install) --remove
	@rm -rf $(documents) $(source)
	@rm -fv "$$DESTDIR"/lib/modules/*/updates/sagafs.ko

deb: module have-cargo
	@$(package) deb --module $(module)

deb-dkms: have-cargo
	@$(package) deb

test-package: module have-cargo
	@$(package) test --module $(module) $(call option,KERNEL,kernel) $(call option,INITRAMFS,initramfs)

test-dkms: have-cargo
	@$(package) test $(call option,KERNEL,kernel) $(call option,INITRAMFS,initramfs)
