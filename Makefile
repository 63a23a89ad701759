# SPDX-License-Identifier: GPL-2.0
#
# Thin glue over tools/dev. Documentation/building.rst describes the targets and their variables.

CARGO ?= cargo
dev = $(CARGO) run --quiet --package sagafs-dev --

# $(call option,VARIABLE,flag) passes a variable through the environment, so that its value is
# never read as shell code.
option = $(if $($1),--$2="$$$1")
export STATES SEED FUZZ_SECONDS
export RUN CLOCK DISKS DISK_PROFILE MEMORY CPUS TIMEOUT KERNEL KDIR ONLY FS ROUNDS PART SCALE

.PHONY: all module tools setup lint-module lint vm demo test test-native test-quick test-vm test-previous test-debug bench clean have-cargo
.NOTPARALLEL:

all: module tools

ifeq ($(KDIR),)
module: have-cargo
	@$(dev) module $(call option,KERNEL,kernel)
else
module:
	@mkdir -p build/kdir
	$(MAKE) -C "$$KDIR" M="$$PWD" MO="$$PWD/build/kdir" modules
endif

tools setup lint-module lint demo test-native test-quick: have-cargo
	@$(dev) $@

vm: have-cargo
	@$(dev) vm $(call option,RUN,run) $(call option,DISKS,disks) \
		$(call option,DISK_PROFILE,disk-profile) $(call option,MEMORY,memory) \
		$(call option,CPUS,cpus) $(call option,TIMEOUT,timeout) $(call option,KERNEL,kernel) \
		$(call option,CLOCK,clock)

test test-vm test-previous test-debug: have-cargo
	@$(dev) $@ $(call option,ONLY,only) $(call option,FS,filesystem) $(call option,TIMEOUT,timeout)

bench: have-cargo
	@$(dev) bench $(call option,FS,filesystems) $(call option,ROUNDS,rounds) \
		$(call option,DISK_PROFILE,disk-profile) $(call option,PART,part) $(call option,SCALE,scale) \
		$(call option,MEMORY,memory) $(call option,CLOCK,clock)

.PHONY: xfstests xfstests-report

# Documentation/xfstests.rst describes these two.
export XFSTESTS TESTS RESULTS BESIDE RERUN GUESTS
xfstests = $(if $(XFSTESTS),,$(error name a built tree of xfstests: make $@ XFSTESTS=DIR)) \
	$(CARGO) run --quiet --package sagafs-xfstests -- $1 $(call option,XFSTESTS,tree) \
	$(call option,TESTS,tests) $(call option,FS,filesystem) $(call option,RESULTS,results) \
	$(call option,BESIDE,beside)

xfstests: have-cargo
	@$(call xfstests,run) $(call option,RERUN,rerun) $(call option,GUESTS,guests) \
		$(call option,TIMEOUT,timeout) $(call option,CPUS,cpus) $(call option,KERNEL,kernel)

xfstests-report: have-cargo
	@$(call xfstests,report)

.PHONY: test-long test-cleaner test-mutants fuzz

# Documentation/simulator.rst describes these.
test-long: have-cargo
	$(CARGO) run --package sagafs-sim -- run $(call option,STATES,states) $(call option,SEED,seed)
	$(CARGO) test --package sagafs-core --package sagafs-sim -- --ignored

test-cleaner: have-cargo
	$(CARGO) run --package sagafs-sim -- amplification

test-mutants: have-cargo
	$(CARGO) run --package sagafs-sim -- mutants

fuzz: have-cargo
	@CARGO="$(CARGO)" tools/sim/fuzz/run.sh

include tools/package/package.mk

clean:
	rm -rf build target

have-cargo:
	@$(CARGO) --version 2>/dev/null | awk -F '[ .]' '$$2 > 1 || $$3 >= 89 { new = 1 } END { exit !new }' || { \
		echo "cargo is missing or too old: install Rust 1.89 or later (with rustup, say), and run make again" >&2; \
		exit 1; }
	@command -v cc >/dev/null || { \
		echo "cc was not found, and cargo links with it: install gcc, and run make again" >&2; \
		exit 1; }
	@test -d "$${CARGO_TARGET_DIR:-target}" || echo "==> Compiling tools/dev, which does the rest" >&2
