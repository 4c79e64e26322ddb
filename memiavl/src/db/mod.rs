//! The database directory: opening, committing, recovering, history and rollback.

mod blocks;
mod config_file;
mod control;
mod create;
mod follower;
mod handle;
mod health;
mod history;
mod history_cache;
mod load;
mod memory_budget;
mod options;
mod parts;
mod prune;
mod reader;
mod recovery;
mod release;
mod repair;
mod replay;
mod snapshotter;
mod timeline;
mod verify;
mod writer;

pub use blocks::{BlockReader, LoggedBlock, Upgrade};
pub(crate) use control::{CONTROL, known_rules, write_control};
#[cfg(feature = "backup")]
pub(crate) use control::{despite_writer, read_control};
pub use handle::{Commit, Db};
pub use health::{Health, HealthProblem};
pub use options::Options;
pub use prune::PruneReport;
pub use reader::Reader;
pub use repair::{RepairReport, repair, repair_preview};
pub use verify::verify;
