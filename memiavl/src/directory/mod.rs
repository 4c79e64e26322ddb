//! What a database directory holds and remembers.

mod control;
mod inventory;
pub(crate) mod marks;
mod versions;

pub(crate) use control::{
    CONTROL, Fingerprint, RollbackCount, known_rules, read_control, retry_beside_writer, rules,
    write_control,
};
pub(crate) use inventory::{Inventory, Stretch};
pub(crate) use versions::Versions;
