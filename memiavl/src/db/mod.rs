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
mod release;
mod replay;
mod snapshotter;
mod startup;
mod timeline;
mod writer;

pub use blocks::{BlockReader, LoggedBlock, Upgrade};
pub(crate) use control::{CONTROL, known_rules, read_control, retry_beside_writer, write_control};
pub use handle::Db;
pub use health::{Health, HealthProblem};
pub(crate) use load::Loader;
pub use options::Options;
pub use prune::PruneReport;
pub use reader::Reader;
pub(crate) use replay::Replayed;
pub(crate) use startup::{begin_rollback, check_writable, lock_and_prepare, recover};
pub use writer::Commit;
