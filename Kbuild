# SPDX-License-Identifier: GPL-2.0
#
# The module is one Rust crate, the C shims that bindgen writes around inline functions, and the
# definitions of its tracepoints.

wrappers := fs/sagafs/linux
bindings := $(wrappers)/bindings_generated.rs
shims := $(wrappers)/shims
targets += $(bindings) $(shims).c

obj-m := sagafs.o
sagafs-y := fs/sagafs/sagafs.o $(shims).o $(wrappers)/tracepoints.o

# shims.c names bindings.h as bindgen was given it, which can be relative to the source.
ccflags-y := -I$(src)/include -I$(src)

# Rust has no LINUX_VERSION_CODE.
rustflags-y := $(if $(filter 7.2,$(VERSION).$(PATCHLEVEL)),--cfg=linux_7_2)

# Only Rust calls the shims, so they need no prototypes.
CFLAGS_$(shims).o := -Wno-missing-prototypes -Wno-missing-declarations

# bindings.rs includes the generated file by this name.
export SAGAFS_BINDINGS := $(abspath $(obj)/$(bindings))

# libclang rejects many of GCC's code generation flags, so it is given only those that decide what
# the headers mean. -Wp,-MMD records which headers were read. Without -fno-builtin, size_t in the
# likes of memcpy would not become usize.
bindgen-cflags = $(filter -Wp% -nostdinc -I% -D% -U% -include %.h -std=% -O% -fms-% \
	-fshort-wchar -funsigned-char,$(c_flags)) -w -fno-builtin -D__BINDGEN__

bindgen-args := $(src)/$(wrappers)/bindgen.args

# bindgen is asked for exactly the functions and types that the wrappers name as `c::name`.
bindgen-names = $(subst $(space),|,$(sort $(patsubst c::%,%,$(shell \
	grep -rohE --include='*.rs' --exclude='*_generated.rs' '\bc::[a-z_]\w*' $(src)/$(wrappers)))))

quiet_cmd_sagafs_bindgen = BINDGEN $@
      cmd_sagafs_bindgen = $(BINDGEN) $< -o $@ $(shell grep -v '^[[:space:]]*$(pound)' $(bindgen-args)) \
	--allowlist-function '$(bindgen-names)' --allowlist-type '$(bindgen-names)' \
	--wrap-static-fns-path $(obj)/$(shims) -- $(bindgen-cflags); \
	sed -i 's/pub const CONSTANT_/pub const /g' $@

$(obj)/$(bindings): $(src)/$(wrappers)/bindings.h $(bindgen-args) FORCE
	$(call if_changed_dep,sagafs_bindgen)

$(obj)/$(shims).c: $(obj)/$(bindings) ;
$(obj)/fs/sagafs/sagafs.o: $(obj)/$(bindings)
