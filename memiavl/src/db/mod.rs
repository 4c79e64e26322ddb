//! The database directory: opening, committing, recovering, history and rollback.

mod archive;
mod genesis;
mod handle;
mod health;
mod join;
mod open;
mod parts;
mod read;
mod upkeep;
mod writer;

pub use archive::{ArchiveInfo, HistoryInfo, LeavePreview};
pub use genesis::Genesis;
pub use handle::Db;
pub use health::{Health, HealthProblem};
pub(crate) use open::startup::{begin_rollback, check_writable, lock_and_prepare, recover_files};
pub use read::{
    blocks::{BlockReader, LoggedBlock, Upgrade},
    key_history::{KeyChange, KeyHistory},
    reader::Reader,
};
pub use upkeep::prune::PruneReport;
pub use writer::Commit;
