//! What a database directory holds and remembers.

mod control;
mod inventory;
pub(crate) mod joining;
pub(crate) mod marks;
mod usage;
mod versions;

pub(crate) use control::{
    CONTROL, Fingerprint, RollbackCount, known_rules, read_control, retry_beside_writer, rules,
    write_control,
};
pub(crate) use inventory::{Inventory, Stretch, first_version_from};
pub(crate) use usage::measure_usage;
pub(crate) use versions::Versions;

/// The directory of the history index.
pub(crate) const HISTORY: &str = "__history";
