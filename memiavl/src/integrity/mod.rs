//! Finding damage and repairing it. A running node uses none of this.

mod repair;
mod verify;

pub use repair::{RepairReport, repair, repair_preview};
pub use verify::{Problem, VerifyReport, verify};
