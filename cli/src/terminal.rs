//! Makes text safe to print on a terminal.

/// Whether a terminal shows the character, and does nothing else with it.
pub fn is_printable(c: char) -> bool {
    matches!(c, ' '..='~') || c.escape_debug().len() == 1
}

/// Messages quote their input, which must not steer the terminal.
pub fn printable(text: &str) -> String {
    let escaped = text
        .chars()
        .map(|c| if is_printable(c) { c.to_string() } else { c.escape_debug().to_string() });
    escaped.collect()
}

/// [`printable`], for a message of several lines.
pub fn printable_lines(text: &str) -> String {
    text.split('\n').map(printable).collect::<Vec<_>>().join("\n")
}
