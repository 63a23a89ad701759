/* SPDX-License-Identifier: GPL-2.0 */
/* The kernels whose C interfaces the module knows. bindings.h includes this. */

#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 2, 0)
#error "sagafs needs Linux 7.2 or later"
#endif
