//! Aligned columns.

/// The side of its column that a cell keeps to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Align {
    Left,
    Right,
}

/// The lines of a table. Text of unknown width, such as a file's name, belongs in the last column.
pub fn render<const N: usize>(aligns: [Align; N], rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let cell = |(column, text): (usize, &String)| match (aligns[column], widths[column]) {
        (Align::Left, _) if column + 1 == N => text.clone(),
        (Align::Left, width) => format!("{text:<width$}"),
        (Align::Right, width) => format!("{text:>width$}"),
    };
    let line = |row: &[String; N]| row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ");
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Values beside their labels.
pub fn fields(fields: impl IntoIterator<Item = (&'static str, String)>) -> String {
    let rows: Vec<_> = fields.into_iter().map(|(label, value)| [label.into(), value]).collect();
    render([Align::Left; 2], &rows)
}
