# SPDX-License-Identifier: GPL-2.0
#
# The module is one Rust crate, and C shims for what bindgen cannot express.

obj-m := sagafs.o
sagafs-y := fs/sagafs/sagafs.o fs/sagafs/linux/shims.o

ccflags-y := -I$(src)/include

# Only Rust calls the shims, and bindgen reads their definitions, so they need no prototypes.
CFLAGS_fs/sagafs/linux/shims.o := -Wno-missing-prototypes -Wno-missing-declarations

bindings := fs/sagafs/linux/bindings_generated.rs
bindgen-args := $(src)/fs/sagafs/linux/bindgen.args
targets += $(bindings)

# bindings.rs includes the generated file by this name.
export SAGAFS_BINDINGS := $(abspath $(obj)/$(bindings))

# libclang rejects many of GCC's code generation flags, so it is given only those that decide what
# the headers mean. -Wp,-MMD records which headers were read. Without -fno-builtin, size_t in the
# likes of memcpy would not become usize.
bindgen-cflags = $(filter -Wp% -nostdinc -I% -D% -U% -include %.h -std=% -O% -fms-% \
	-fshort-wchar -funsigned-char,$(c_flags)) -w -fno-builtin -D__BINDGEN__

quiet_cmd_sagafs_bindgen = BINDGEN $@
      cmd_sagafs_bindgen = $(BINDGEN) $< -o $@ $(shell grep -v '^[[:space:]]*$(pound)' $(bindgen-args)) \
	-- $(bindgen-cflags)

$(obj)/$(bindings): $(src)/fs/sagafs/linux/shims.c $(bindgen-args) FORCE
	$(call if_changed_dep,sagafs_bindgen)

$(obj)/fs/sagafs/sagafs.o: $(obj)/$(bindings)
