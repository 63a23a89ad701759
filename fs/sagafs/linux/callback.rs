// SPDX-License-Identifier: GPL-2.0

//! Writing the functions that the kernel calls, with wrappers as their arguments.

use kernel::prelude::*;

/// What a C argument becomes in a callback.
pub(crate) trait FromC {
    type C;

    /// # Safety
    ///
    /// `raw` meets the invariants of `Self` for as long as the result exists.
    unsafe fn from_c(raw: Self::C) -> Self;
}

/// What a callback's result becomes in C.
pub(crate) trait IntoC {
    type C;
    fn into_c(self) -> Self::C;
}

/// Defines C functions whose arguments are converted by [`FromC`], and results by [`IntoC`].
///
/// Whoever puts one in a table vouches that the slot's arguments meet the invariants of the types
/// that it names, by the kernel's `Documentation/filesystems/locking.rst`.
macro_rules! callbacks {
    ($(
        $(#[$doc:meta])*
        $visibility:vis fn $name:ident($($(#[$cfg:meta])* $argument:ident: $type:ty),* $(,)?)
        $(-> $result:ty)? $body:block
    )*) => {$(
        $(#[$doc])*
        /// # Safety
        ///
        /// The kernel calls it through the slot that names it, on objects of this filesystem.
        $visibility unsafe extern "C" fn $name(
            $($(#[$cfg])* $argument: <$type as $crate::linux::callback::FromC>::C),*
        ) $(-> <$result as $crate::linux::callback::IntoC>::C)? {
            #[inline(always)]
            fn body($($(#[$cfg])* $argument: $type),*) $(-> $result)? $body
            $crate::linux::callback::IntoC::into_c(body($(
                $(#[$cfg])*
                // SAFETY: By the caller's promise.
                unsafe { $crate::linux::callback::FromC::from_c($argument) }
            ),*))
        }
    )*};
}

/// Gives a type that starts with the C structure `$c` its conversions from and to pointers.
macro_rules! wraps {
    ($name:ty, $c:ty) => {
        impl $name {
            /// # Safety
            ///
            /// `raw` meets the type's invariants during `'a`.
            pub(crate) unsafe fn from_raw<'a>(raw: *const $c) -> &'a Self {
                // SAFETY: By the caller's promise.
                unsafe { &*raw.cast() }
            }

            #[allow(dead_code)]
            pub(crate) fn as_raw(&self) -> *mut $c {
                core::ptr::from_ref(self).cast_mut().cast()
            }
        }

        impl $crate::linux::callback::FromC for &$name {
            type C = *mut $c;
            unsafe fn from_c(raw: *mut $c) -> Self {
                // SAFETY: By the caller's promise.
                unsafe { <$name>::from_raw(raw) }
            }
        }
    };
}

/// Defines methods that are each one unsafe expression. The comment above the list says why all
/// of them are sound.
macro_rules! methods {
    (unsafe |$self:ident| $(
        $(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? = $body:expr;
    )*) => {$(
        $(#[$doc])*
        pub(crate) fn $name(&$self $(, $argument: $type)*) $(-> $result)? {
            // SAFETY: By the comment above the list.
            unsafe { $body }
        }
    )*};
}

/// Like [`methods`], for functions.
macro_rules! functions {
    (unsafe $(
        $(#[$doc:meta])* $visibility:vis fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? = $body:expr;
    )*) => {$(
        $(#[$doc])*
        $visibility fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: By the comment above the list.
            unsafe { $body }
        }
    )*};
}

/// Lets `ARef` count references to a type that [`wraps`] a C structure, with these two functions.
macro_rules! counted {
    ($name:ty, $get:path, $put:path) => {
        // SAFETY: The object lives while a reference to it is counted.
        unsafe impl kernel::sync::aref::AlwaysRefCounted for $name {
            fn inc_ref(&self) {
                // SAFETY: The object is live.
                unsafe { $get(self.as_raw()) };
            }

            unsafe fn dec_ref(object: core::ptr::NonNull<Self>) {
                // SAFETY: The caller gives up a reference.
                unsafe { $put(object.as_ptr().cast()) };
            }
        }
    };
}

/// A C structure of zeros, to fill in with `..zeroed!()`. It is only for structures that bindgen
/// made of integers, raw pointers and optional functions.
macro_rules! zeroed {
    () => {
        // SAFETY: Zero is a valid integer, a null pointer and an absent function.
        unsafe { core::mem::zeroed() }
    };
}

macro_rules! unchanged {
    ($($(<$parameter:ident>)? = $type:ty),*) => {$(
        impl$(<$parameter>)? FromC for $type {
            type C = Self;
            unsafe fn from_c(raw: Self) -> Self {
                raw
            }
        }

        impl$(<$parameter>)? IntoC for $type {
            type C = Self;
            fn into_c(self) -> Self {
                self
            }
        }
    )*};
}

unchanged! { = (), = bool, = u16, = i32, = u32, = i64, = u64, = isize, = usize, <T> = *mut T, <T> = *const T }

macro_rules! results {
    ($($ok:ty => $c:ty),*) => {$(
        impl IntoC for Result<$ok> {
            type C = $c;
            fn into_c(self) -> $c {
                self.map_or_else(|error| error.to_errno() as isize as $c, |number| number as $c)
            }
        }
    )*};
}

results! { u32 => c_int, u64 => i64, usize => isize }

impl IntoC for Result {
    type C = c_int;
    fn into_c(self) -> c_int {
        super::to_status(self)
    }
}

impl<T> IntoC for Result<*mut T> {
    type C = *mut T;
    fn into_c(self) -> *mut T {
        self.unwrap_or_else(Error::to_ptr)
    }
}

impl<T> FromC for &mut T {
    type C = *mut T;
    unsafe fn from_c(raw: *mut T) -> Self {
        // SAFETY: By the caller's promise, the value is ours to change.
        unsafe { &mut *raw }
    }
}

impl FromC for &CStr {
    type C = *const c_char;
    unsafe fn from_c(raw: *const c_char) -> Self {
        // SAFETY: By the caller's promise.
        unsafe { CStr::from_char_ptr(raw) }
    }
}
