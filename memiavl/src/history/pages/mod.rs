//! Old trees without a replay: each block's changes to the [pages](snapshot_format::page) of its
//! trees, and the way back from those records to one path of a tree.

pub(super) mod block;
mod diff;
mod node;
pub(super) mod old_tree;
mod reading;
mod side;
mod trace;

use snapshot_format::page::BAND_HEIGHT;

use crate::simulation::Threshold;

/// It is part of the format, but a wrong one only makes a reader distrust the runs.
const HEIGHTS_PER_BAND: Threshold<u8> = Threshold::new("heights of a band", BAND_HEIGHT, 2);

/// The band of a page whose top has this height.
fn band_of(height: u8) -> u8 {
    height.saturating_sub(1) / HEIGHTS_PER_BAND.get()
}

/// The greatest height that a child of a page in this band has.
fn floor_of(band: u8) -> u8 {
    band.saturating_mul(HEIGHTS_PER_BAND.get())
}
