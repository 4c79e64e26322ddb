//! Finding damage and repairing it. A running node uses none of this.

mod repair;
mod verify;

pub use repair::{RepairReport, repair, repair_preview};
#[cfg(feature = "backup")]
pub(crate) use verify::check_tree;
pub use verify::{Problem, VerifyReport, verify};
