//! Tarballs as providers ship them: a state-sync snapshot, or a node's files packed with tar.

mod contents;
mod entries;
mod layout;
mod open;
mod unpack;

pub use open::{Archive, Unpacked};
