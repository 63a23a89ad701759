//! Errors of the command line, which quote what was typed.

use super::name::escape;
use clap::error::{ContextKind, ContextValue};

/// `error`, with the control characters of what it quotes escaped.
pub fn escaped(mut error: clap::Error) -> clap::Error {
    let mut has_changed = false;
    for kind in [ContextKind::InvalidValue, ContextKind::InvalidArg, ContextKind::InvalidSubcommand]
    {
        if let Some(ContextValue::String(typed)) = error.get(kind) {
            let shown = escape(typed.as_bytes());
            has_changed |= shown != *typed;
            error.insert(kind, ContextValue::String(shown));
        }
    }
    if has_changed {
        // A tip quotes it again, amid styles that cannot be told from its own.
        error.remove(ContextKind::Suggested);
    }
    error
}
