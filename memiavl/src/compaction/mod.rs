//! Keeps the layers of the live trees few.
//!
//! To **compact** is to copy the live nodes of some top layers into one layer. A snapshot does the
//! same into files. Both run on one version while commits go on. To **rebase** is to move a later
//! version onto the result, which copies only the nodes that were committed meanwhile.

mod compactor;
mod forwarding;
mod lockstep;
mod policy;
mod rebase;

pub(crate) use compactor::Compactor;
pub(crate) use policy::{compact_now, make_room_for_snapshot};
pub(crate) use rebase::Rebase;
