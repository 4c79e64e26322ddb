//! Store names become directory names, on every file system that a database may be copied to.

use snapshot_format::log::UpgradeRecord;

use crate::{Error, Result};

const MAX_LEN: usize = 255;

pub(crate) fn check_store_name<'a>(
    name: &str,
    others: impl IntoIterator<Item = &'a str>,
) -> Result<()> {
    let refuse = |reason: &str| {
        Err(Error::InvalidStoreName { name: name.to_owned(), reason: reason.to_owned() })
    };
    let reserved = ["incremental_metadata", "lost+found"];
    if name.is_empty() || name.len() > MAX_LEN {
        return refuse("it must have 1 to 255 characters");
    }
    // Some file systems fold the different spellings of one accented letter into one name.
    if !name.bytes().all(|byte| (b' '..=b'~').contains(&byte) && !b"/\\".contains(&byte)) {
        return refuse("it must be printable ASCII without slashes");
    }
    if name.starts_with('.') || name.starts_with("__") {
        return refuse("it must not start with a dot or two underscores");
    }
    if reserved.iter().any(|file| file.eq_ignore_ascii_case(name)) {
        return refuse("that name is reserved in a snapshot's directory");
    }
    match others.into_iter().find(|other| other.eq_ignore_ascii_case(name)) {
        Some(other) if other == name => Err(Error::StoreExists { name: name.to_owned() }),
        Some(other) => refuse(&format!("it differs from store {other:?} only in case")),
        None => Ok(()),
    }
}

/// Such a name is valid, and is part of the app hash. But it mostly comes from a list like `a, b`.
pub(crate) fn warn_of_padded_names(upgrades: &[UpgradeRecord]) {
    for UpgradeRecord { name, .. } in upgrades.iter().filter(|upgrade| !upgrade.delete) {
        if name.trim() != name {
            tracing::warn!("the name of the new store {name:?} starts or ends with a space");
        }
    }
}

/// Checks the names of all stores, which must be sorted.
pub(crate) fn check_store_names<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<()> {
    let mut seen = std::collections::HashMap::new();
    let mut previous = "";
    for name in names {
        check_store_name(name, seen.insert(name.to_ascii_lowercase(), name))?;
        if name < std::mem::replace(&mut previous, name) {
            return Err(Error::InvalidStoreName {
                name: name.to_owned(),
                reason: "it is out of order".into(),
            });
        }
    }
    Ok(())
}
