//! Translates `include/uapi/linux/sagafs.h` into Rust, so that building the tools needs no libclang.
//!
//! It knows only the plain C that the header uses, one declaration to a line, and stops the build
//! at any other. A test in `src/backend/uapi.rs` has the C compiler check the result.

use std::path::Path;
use std::{env, fs};

const HEADER: &str = "../../include/uapi/linux/sagafs.h";

#[derive(Default)]
struct Translation {
    items: String,
    /// Pairs of a C expression and the Rust expression that must equal it.
    checks: String,
    /// The C type of the structure whose fields are being read.
    structure: Option<String>,
}

impl Translation {
    /// Returns `None` for a line that it does not understand.
    fn add_line(&mut self, line: &str) -> Option<()> {
        let is_separator = |c: char| c.is_whitespace() || "(),".contains(c);
        let words: Vec<_> = line.split(is_separator).filter(|word| !word.is_empty()).collect();
        match words[..] {
            [] | ["#ifndef" | "#include" | "#define", _] | ["#endif"] => {}
            ["#define", name, value] => {
                let constant = name.strip_prefix("SAGAFS_")?;
                self.items += &format!("pub const {constant}: u64 = {value};\n");
                self.check(name, constant);
            }
            ["#define", name, "_IOWR", "SAGAFS_IOC_MAGIC", number, "struct", tag] => {
                let argument = rust_type(&format!("struct {tag}"))?;
                self.items += &format!("request!({argument} = {number});\n");
                self.check(name, &format!("{argument}::OPCODE"));
            }
            ["struct", tag, "{"] => {
                let structure = format!("struct {tag}");
                let name = rust_type(&structure)?;
                self.items += &format!("#[repr(C)]\npub struct {name} {{\n");
                self.check(&format!("sizeof({structure})"), &format!("size_of::<{name}>()"));
                self.structure = Some(structure);
            }
            ["};"] => {
                self.structure.take()?;
                self.items += "}\n";
            }
            _ => self.add_field(line.trim().strip_suffix(';')?)?,
        }
        Some(())
    }

    /// Takes `TYPE name` or `TYPE name[LENGTH]`.
    fn add_field(&mut self, declaration: &str) -> Option<()> {
        let (scalar, length) = match declaration.split_once('[') {
            Some((scalar, length)) => (scalar, Some(length.strip_suffix(']')?)),
            None => (declaration, None),
        };
        let (c_type, field) = scalar.rsplit_once(' ')?;
        let mut field_type = rust_type(c_type)?;
        if let Some(length) = length {
            field_type =
                format!("[{field_type}; {{ {} }} as usize]", length.replace("SAGAFS_", ""));
        }
        self.items += &format!("    pub {field}: {field_type},\n");
        let structure = self.structure.clone()?;
        let offset = format!("std::mem::offset_of!({}, {field})", rust_type(&structure)?);
        self.check(&format!("offsetof({structure}, {field})"), &offset);
        let size = format!("size_of::<{field_type}>()");
        self.check(&format!("sizeof((({structure} *)0)->{field})"), &size);
        Some(())
    }

    fn check(&mut self, c: &str, rust: &str) {
        self.checks += &format!("    ({c:?}, {rust} as u64),\n");
    }
}

/// `struct sagafs_status` becomes `Status`, and `__u64` becomes `u64`.
fn rust_type(c_type: &str) -> Option<String> {
    if let Some(name) = c_type.strip_prefix("struct sagafs_") {
        return Some(name[..1].to_uppercase() + &name[1..]);
    }
    let prefixes = [("__u", 'u'), ("__le", 'u'), ("__s", 'i')];
    prefixes.iter().find_map(|(c, rust)| Some(format!("{rust}{}", c_type.strip_prefix(c)?)))
}

fn without_comments(source: &str) -> String {
    let mut pieces = source.split("/*");
    let first = pieces.next();
    let rest = pieces.map(|piece| piece.split_once("*/").expect("a comment does not end").1);
    first.into_iter().chain(rest).collect()
}

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed={HEADER}");
    let mut translation = Translation::default();
    for line in without_comments(&fs::read_to_string(HEADER)?).lines() {
        translation.add_line(line).unwrap_or_else(|| panic!("{HEADER}: cannot translate: {line}"));
    }
    let Translation { items, checks, .. } = translation;
    let rust = format!("{items}#[cfg(test)]\npub const CHECKS: &[(&str, u64)] = &[\n{checks}];\n");
    fs::write(Path::new(&env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("uapi.rs"), rust)
}
