// SPDX-License-Identifier: GPL-2.0
/* Real functions around the inline functions and macros that Rust cannot call. */

#include "bindings.h"

size_t sagafs_page_size(void)
{
	return PAGE_SIZE;
}
