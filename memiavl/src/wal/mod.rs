//! The write-ahead log: Go's segments of entries, with a seal on each entry of ours.

mod durability;
mod entry_writer;
mod log;
mod pack;
mod reader;
mod seals;
mod segment_file;
mod stream;
mod torn_tail;
mod writer;

pub(crate) use durability::Durability;
pub(crate) use log::{ARCHIVE, Log, MARKER, Position, Segment};
pub(crate) use pack::{pieces, write_segment};
pub(crate) use reader::{EntryPlace, LogEntry, LogReader, has_begun};
pub(crate) use seals::{peek_seal, peek_time, sealed_app_hash};
pub(crate) use segment_file::{Frame, SegmentFile};
pub(crate) use stream::{read_from, read_past_damage};
pub(crate) use torn_tail::{is_go_log, take_entry};
pub(crate) use writer::LogWriter;
