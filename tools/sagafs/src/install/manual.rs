//! Man pages, made from the definitions that also give `--help`.

use clap::Command;
use clap_mangen::roff::{roman, Roff};
use clap_mangen::Man;
use std::io;

/// The names and texts of the pages for `program` and for each of its commands.
pub fn pages(program: Command) -> io::Result<Vec<(String, Vec<u8>)>> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let (mut pending, mut pages) = (vec![&program], Vec::new());
    while let Some(command) = pending.pop() {
        let name = command.get_display_name().unwrap_or(command.get_name());
        pages.push((name.into(), page(command, name)?));
        pending.extend(command.get_subcommands().filter(|command| !command.is_hide_set()));
    }
    Ok(pages)
}

fn page(command: &Command, name: &str) -> io::Result<Vec<u8>> {
    let mut roff = Roff::new();
    let version = concat!("sagafs ", env!("CARGO_PKG_VERSION"));
    roff.control("TH", [&name.to_uppercase(), "8", "\"\"", version, "System Manager's Manual"]);
    let mut page = roff.render().into_bytes();

    let man = Man::new(command.clone()).section("8");
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }

    // What follows the options is laid out already, in paragraphs that start with a heading.
    let mut roff = Roff::new();
    let after = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    for (heading, body) in after.split("\n\n").filter_map(|text| text.split_once('\n')) {
        let title = heading.split([',', ':']).next().unwrap_or_default();
        roff.control("SH", [title.to_uppercase().as_str()]);
        if heading.contains(',') {
            roff.text([roman(heading)]);
        }
        roff.control("nf", []);
        for line in body.lines() {
            roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]);
        }
        roff.control("fi", []);
    }
    let others = ["sagafs", "mkfs.sagafs", "fsck.sagafs", "mount"].into_iter();
    let others: Vec<_> = others.filter(|&it| it != name).map(|it| format!("{it}(8)")).collect();
    roff.control("SH", ["SEE ALSO"]).text([roman(others.join(", "))]);
    roff.to_writer(&mut page)?;
    Ok(page)
}
