/* SPDX-License-Identifier: GPL-2.0 */
/* The headers that bindgen reads. bindgen.args chooses what it takes from them. */

#include <linux/bio.h>
#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/iomap.h>
#include <linux/pagemap.h>
