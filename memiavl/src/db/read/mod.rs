//! What any thread can ask of a database.

pub(super) mod blocks;
pub(super) mod key_history;
pub(super) mod reader;
mod unlogged_genesis;
