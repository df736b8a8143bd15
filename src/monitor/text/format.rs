//! Numbers, names and tables for a terminal.

use comfy_table::{CellAlignment, Table, presets};

/// Someone else's text, with whatever could move the cursor or reorder the line spelled out.
pub fn plain(text: &str) -> String {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}')
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let spell = |c: char| if steers(c) { c.escape_default().collect() } else { String::from(c) };
    text.chars().map(spell).collect()
}

/// Columns under a header. Those that hold only figures are set to the right, and every cell
/// is made [`plain`].
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header.iter().map(|title| plain(title)));
    table.add_rows(rows.iter().map(|row| row.iter().map(|cell| plain(cell))));
    let is_figure =
        |cell: &String| cell.starts_with(|c: char| c.is_ascii_digit() || "+-(".contains(c));
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((2, 0));
        let mut cells = rows.iter().filter_map(|row| row.get(index));
        if index > 0 && cells.all(|cell| cell.is_empty() || is_figure(cell)) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// Three significant digits, or all of a whole part that has more.
pub fn number(value: f64) -> String {
    let decimals = [99.95, 9.995].iter().filter(|&&limit| value.abs() < limit).count();
    format!("{value:.decimals$}")
}

/// With its thousands set apart.
pub fn count(value: u64) -> String {
    match value / 1000 {
        0 => value.to_string(),
        thousands => format!("{},{:03}", count(thousands), value % 1000),
    }
}

pub fn percent(ratio: f64) -> String {
    format!("{:.1} %", ratio * 100.0)
}

/// In powers of 1,000, as links are billed.
pub fn bytes(value: f64) -> String {
    if value.abs() < 999.5 {
        return format!("{value:.0} B");
    }
    scaled(value, &[(1e3, "kB"), (1e6, "MB"), (1e9, "GB"), (1e12, "TB")])
}

/// A rate in bits a second, as a configuration writes it.
pub fn bits(value: f64) -> String {
    scaled(value, &[(1.0, "bit"), (1e3, "kbit"), (1e6, "Mbit"), (1e9, "Gbit")])
}

pub fn seconds(value: f64) -> String {
    let units =
        [(1e-6, "µs"), (1e-3, "ms"), (1.0, "s"), (60.0, "min"), (3600.0, "h"), (86400.0, "d")];
    if value == 0.0 { "0".to_owned() } else { scaled(value, &units) }
}

pub fn joules(value: f64) -> String {
    scaled(value, &[(1e-6, "µJ"), (1e-3, "mJ"), (1.0, "J"), (1e3, "kJ")])
}

/// In the largest of `units`, which rise, that `value` rounds to one or more of.
fn scaled(value: f64, units: &[(f64, &str)]) -> String {
    let fits = units.iter().rfind(|(size, _)| value.abs() >= size * 0.9995);
    let (size, unit) = fits.unwrap_or(&units[0]);
    format!("{} {unit}", number(value / size))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_across_units() {
        assert_eq!([0.000_999_9, 0.05, 90.0].map(seconds), ["1.00 ms", "50.0 ms", "1.50 min"]);
        assert_eq!([999.0, -1250.0, 999_999.0].map(bytes), ["999 B", "-1.25 kB", "1.00 MB"]);
        assert_eq!([7, 1_000_020].map(count), ["7", "1,000,020"]);
    }

    #[test]
    fn a_name_cannot_steer_the_terminal() {
        assert_eq!(plain("é\"<\n\x1b[2J\u{9b}\u{202e}"), r#"é"<\n\u{1b}[2J\u{9b}\u{202e}"#);
    }
}
