//! Goes through a tree piece by piece, in bounded steps. Other threads encode the next pieces while
//! the calling thread writes out the last ones, in order.

use std::{collections::VecDeque, panic::AssertUnwindSafe};

use parking_lot::Mutex;

use super::piece::{Piece, PieceNodes, children, load};
use crate::{
    error::BoxResult,
    layer::{Extent, NodeRef, Nodes, ReadAhead, Stack, mean_pair_len},
    memory::CacheUse,
    simulation::{self, Threshold},
    task::share_out,
    workers::Workers,
};

// A piece and its encoding stay in the second-level cache.
const PIECE_BYTES: Threshold<u64> = Threshold::new("bytes of a piece", 128 << 10, 2000);
// A piece with more bytes than this has far larger values than expected, and is split.
const HEAVY_BYTES: Threshold<u64> = Threshold::new("bytes of a heavy piece", 1 << 20, 150);
// What is encoded ahead.
const ROUND_BYTES: Threshold<u64> = Threshold::new("bytes of a round of pieces", 4 << 20, 2500);
// Less is not worth starting a thread for.
const SHARED_BYTES: Threshold<u64> = Threshold::new("bytes of a shared round", 256 << 10, 2000);
// About what the nodes of one key take beyond its pair.
const RECORD_BYTES: u64 = 112;

/// `T` holds the encoding of one piece, and is used again for later ones.
pub(crate) struct PieceWalk<T> {
    /// The subtrees that are yet to be cut into pieces, the next one last.
    uncut: Vec<Piece>,
    ahead: VecDeque<Slot<T>>,
    spare: Vec<T>,
    /// A guess, which follows the pieces that were written last.
    bytes_per_key: u64,
    verbatim_from: u32,
    pub(super) read_ahead: ReadAhead,
}

struct Slot<T> {
    piece: Piece,
    encoded: T,
    status: Status,
}

enum Status {
    Waiting,
    Encoded,
    Heavy,
    /// It is reported in its turn, so that the error does not depend on the threads.
    /// A released `Exporter` is `UnwindSafe`.
    Failed(AssertUnwindSafe<Box<crate::Error>>),
}

impl<T: Default + Send> PieceWalk<T> {
    pub(crate) fn new(layers: &Stack, root: Option<NodeRef>, cache: CacheUse) -> BoxResult<Self> {
        let stored: Extent = layers.iter().map(|layer| layer.extent()).sum();
        let mut uncut = Vec::new();
        if let Some(root) = root {
            let keys = layers.height_and_size(root)?.1;
            if keys == 0 || u64::from(keys) > stored.nodes() {
                return Err(layers.damaged(root, "is the root, and has an impossible size"));
            }
            uncut.push(Piece { root, keys, above: Vec::new() });
        }
        let bytes_per_key = RECORD_BYTES + mean_pair_len(layers) as u64;
        let (ahead, spare) = Default::default();
        let read_ahead = ReadAhead::new(cache);
        Ok(Self { uncut, ahead, spare, bytes_per_key, verbatim_from: u32::MAX, read_ahead })
    }

    /// Before the first step: passes over the first `keys` leaves, and the branches that follow them.
    /// Returns the roots of the subtrees that they make up.
    pub(super) fn skip(&mut self, layers: &Stack, mut keys: u32) -> BoxResult<Vec<NodeRef>> {
        let mut roots = Vec::new();
        while keys > 0
            && let Some(piece) = self.uncut.pop()
        {
            if piece.keys <= keys {
                keys -= piece.keys;
                roots.push(piece.root);
            } else {
                self.uncut.extend(halves(layers, piece)?.into_iter().rev());
            }
        }
        Ok(roots)
    }

    /// Takes subtrees of the full layer with this many keys or more verbatim, unread.
    pub(super) fn with_verbatim_from(self, verbatim_from: u32) -> Self {
        Self { verbatim_from, ..self }
    }

    /// Writes about `budget` bytes, and takes them off it. Returns whether the walk has ended.
    /// `write` returns how many bytes it wrote.
    pub(crate) fn step(
        &mut self,
        layers: &Stack,
        workers: Workers,
        budget: &mut u64,
        encode: impl Fn(&PieceNodes<'_>, &mut T) -> BoxResult<()> + Sync,
        mut write: impl FnMut(&T) -> BoxResult<u64>,
    ) -> BoxResult<bool> {
        let piece_bytes = PIECE_BYTES.get().min(*budget / 4);
        let round_bytes = ROUND_BYTES.get().min(*budget);
        let threads = workers.threads && round_bytes >= SHARED_BYTES.get();
        // A lone thread writes each piece while it is still in the cache.
        let round_bytes = if threads { round_bytes } else { piece_bytes.max(1) };
        let (heavy_bytes, verbatim_from) = (HEAVY_BYTES.get(), self.verbatim_from);
        let read_ahead = Mutex::new(std::mem::take(&mut self.read_ahead));
        let encode = |slot: &mut Slot<T>, may_refuse: bool| {
            let status = slot.piece.read(layers, verbatim_from).and_then(|nodes| {
                if nodes.pair_bytes > heavy_bytes && (may_refuse || slot.piece.keys > 1) {
                    return Ok(Status::Heavy);
                }
                nodes.pass(&mut read_ahead.lock());
                encode(&nodes, &mut slot.encoded).map(|()| Status::Encoded)
            });
            slot.status = status.unwrap_or_else(|error| Status::Failed(AssertUnwindSafe(error)));
        };
        while *budget > 0 && !self.has_ended() {
            let keys_ahead: u64 = self.ahead.iter().map(|slot| u64::from(slot.piece.keys)).sum();
            let bytes_ahead = keys_ahead.saturating_mul(self.bytes_per_key);
            let room = round_bytes.min((2 * round_bytes).saturating_sub(bytes_ahead));
            let mut next = self.cut(layers, room, piece_bytes)?;
            let write_ahead =
                || self.write_ahead(layers, budget, |slot| encode(slot, false), &mut write);
            let threads = threads && next.len() > 1;
            share_out(threads, &mut next, |slot| encode(slot, true), write_ahead)?;
            self.ahead.extend(next);
        }
        self.read_ahead = read_ahead.into_inner();
        Ok(self.has_ended())
    }

    pub(super) fn has_ended(&self) -> bool {
        self.uncut.is_empty() && self.ahead.is_empty()
    }

    /// The next pieces, with about `room` bytes in all.
    fn cut(&mut self, layers: &Stack, mut room: u64, piece_bytes: u64) -> BoxResult<Vec<Slot<T>>> {
        let (mut slots, most_keys) = (Vec::new(), (piece_bytes / self.bytes_per_key).max(1));
        while room > 0
            && let Some(mut piece) = self.uncut.pop()
        {
            while u64::from(piece.keys) > most_keys {
                let [left, right] = halves(layers, piece)?;
                self.uncut.push(right);
                piece = left;
            }
            room = room.saturating_sub(u64::from(piece.keys) * self.bytes_per_key);
            slots.push(self.slot(piece));
        }
        Ok(slots)
    }

    fn slot(&mut self, piece: Piece) -> Slot<T> {
        Slot { piece, encoded: self.spare.pop().unwrap_or_default(), status: Status::Waiting }
    }

    fn write_ahead(
        &mut self,
        layers: &Stack,
        budget: &mut u64,
        encode: impl Fn(&mut Slot<T>),
        write: &mut impl FnMut(&T) -> BoxResult<u64>,
    ) -> BoxResult<()> {
        let heavy_bytes = HEAVY_BYTES.get();
        while *budget > 0
            && let Some(mut slot) = self.ahead.pop_front()
        {
            match slot.status {
                Status::Failed(error) => return Err(error.0),
                Status::Heavy if slot.piece.keys > 1 => {
                    simulation::note("heavy piece split");
                    self.spare.push(slot.encoded);
                    for half in halves(layers, slot.piece)?.into_iter().rev() {
                        let slot = self.slot(half);
                        self.ahead.push_front(slot);
                    }
                }
                // Large values are held one at a time.
                Status::Waiting | Status::Heavy => {
                    encode(&mut slot);
                    self.ahead.push_front(slot);
                }
                Status::Encoded => {
                    let bytes = write(&slot.encoded)?;
                    *budget = budget.saturating_sub(bytes);
                    let per_key = (bytes / u64::from(slot.piece.keys)).max(RECORD_BYTES);
                    self.bytes_per_key = (3 * self.bytes_per_key + per_key) / 4;
                    if bytes <= heavy_bytes {
                        self.spare.push(slot.encoded);
                    }
                }
            }
        }
        Ok(())
    }
}

/// Of a piece with more than one key.
fn halves(layers: &Stack, Piece { root, mut above, .. }: Piece) -> BoxResult<[Piece; 2]> {
    let branch = load(layers, root)?.1.ok_or_else(|| crate::Error::bug("a leaf was split"))?;
    let [left, right] = children(layers, root, &branch)?.map(|(root, branch)| Piece {
        root,
        keys: branch.map_or(1, |branch| branch.size),
        above: Vec::new(),
    });
    above.insert(0, root);
    Ok([left, Piece { above, ..right }])
}
