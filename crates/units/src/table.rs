//! Text in columns.

use std::fmt::{self, Formatter};

/// Starts with a blank line, or prints nothing if there are no rows. The first `labels` columns
/// are flush left and the rest flush right.
pub fn table<Row: AsRef<[String]>>(
    out: &mut Formatter<'_>,
    header: &[&str],
    labels: usize,
    rows: &[Row],
) -> fmt::Result {
    /// Tables under each other line up if their labels are no longer than this.
    const FIRST_WIDTH: usize = 11;
    if rows.is_empty() {
        return Ok(());
    }
    let header: Vec<String> = header.iter().map(|title| (*title).to_owned()).collect();
    let lines = || std::iter::once(&header[..]).chain(rows.iter().map(AsRef::as_ref));
    let width = |column: usize| {
        let least = if column == 0 { FIRST_WIDTH } else { 0 };
        lines().map(|line| line[column].chars().count()).fold(least, usize::max)
    };
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    writeln!(out)?;
    for line in lines() {
        let cells = line.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if column < labels { format!("  {cell:<width$}") } else { format!("  {cell:>width$}") }
        });
        writeln!(out, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}
