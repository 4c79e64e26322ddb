//! The write-ahead log: Go's segments of entries, with a seal on each entry of ours.

mod durability;
mod entry_writer;
mod log;
mod reader;
mod seals;
mod torn_tail;
mod writer;

pub(crate) use durability::Durability;
pub(crate) use log::{Log, MARKER, Position, read_from};
pub(crate) use reader::{LogEntry, LogReader, has_begun, last_version};
pub(crate) use seals::{peek_app_hash, sealed_app_hash};
pub(crate) use torn_tail::is_go_log;
pub(crate) use writer::LogWriter;
