//! The write-ahead log: Go's segments of entries, with a seal on each entry of ours.

mod durability;
mod log;
mod reader;
mod torn_tail;
mod writer;

pub(crate) use durability::Durability;
pub(crate) use log::{Log, MARKER, Position, read_from};
pub(crate) use reader::{LogEntry, LogReader, last_version};
pub(crate) use torn_tail::is_go_log;
pub(crate) use writer::LogWriter;
