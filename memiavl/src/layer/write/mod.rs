//! Writing the files of a layer.

pub(super) mod delta_writer;
pub(super) mod derived;
pub(super) mod full_copy;
pub(super) mod full_writer;
pub(super) mod piece;
mod piece_check;
pub(super) mod piece_walk;
mod search_index;
pub(super) mod spool;
pub(super) mod summed_file;
mod verbatim;
