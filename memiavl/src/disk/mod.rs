//! The file system. Every change to a database's files passes through here, so tests can fail it.

mod aside;
mod early_sync;
pub mod faults;
mod lock;
mod owner;
mod read;
mod write;

pub(crate) use aside::{keep_aside, keep_in, rename_aside, unused_aside};
pub(crate) use early_sync::EarlySync;
pub(crate) use lock::{LOCK, WriterLock, is_in_use, mark_in_use};
pub(crate) use read::{drop_from_cache, exists, list, read_record, read_small};
pub(crate) use write::*;
