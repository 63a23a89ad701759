//! Names are any bytes. Shown, they cannot drive a terminal, and no two look the same.

use serde_json::Value;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// `bytes` with backslashes, control characters and what is not UTF-8 escaped, as `printf %b`
/// reads them.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                '\n' => text.push_str("\\n"),
                '\t' => text.push_str("\\t"),
                _ if is_control(character) => {
                    push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(character),
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

/// A path, escaped.
pub fn show(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// `bytes` as one word of a shell's command.
pub fn quote(bytes: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+@:=,".contains(byte);
    match escape(bytes) {
        text if !text.is_empty() && bytes.iter().all(is_plain) => text,
        text if text.as_bytes() == bytes => format!("'{}'", text.replace('\'', r"'\''")),
        text => format!("$'{}'", text.replace('\'', r"\'")),
    }
}

/// Sets `object[key]` to `bytes` as text. If they are not UTF-8, which JSON cannot hold, the text
/// has replacement characters, and `KEY_hex` has the exact bytes.
pub fn put_json(object: &mut Value, key: &str, bytes: &[u8]) {
    object[key] = String::from_utf8_lossy(bytes).into();
    if std::str::from_utf8(bytes).is_err() {
        let hex: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        object[format!("{key}_hex")] = hex.concat().into();
    }
}

/// Includes the characters that break a line or change its direction.
fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}')
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_name_back() {
        for name in [&b"host:/srv/a"[..], b"", b"a b's $x *", b"it's\n\\\xff1"] {
            let mut bash = std::process::Command::new("bash");
            let echoed = bash.args(["-c", &format!("printf %s {}", quote(name))]).output().unwrap();
            assert_eq!(echoed.stdout, name);
        }
    }

    #[test]
    fn escapes_only_what_could_mislead() {
        assert_eq!(escape("résumé 1.txt".as_bytes()), "résumé 1.txt");
        assert_eq!(escape(b"a\n\x1b[2J\xff\\n"), r"a\n\x1b[2J\xff\\n");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }
}
