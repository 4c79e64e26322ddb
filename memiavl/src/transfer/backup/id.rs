//! The name of a backup: a number, and a random tag.

/// The tag keeps two backups that end at once from taking one name.
pub(super) fn id(number: u32, tag: u32) -> String {
    format!("{number}-{tag:08x}")
}

/// `None` unless it is an id.
pub(super) fn number_of(name: &str) -> Option<u32> {
    let (number, tag) = name.split_once('-')?;
    let (number, tag) = (number.parse().ok()?, u32::from_str_radix(tag, 16).ok()?);
    (id(number, tag) == name).then_some(number)
}
