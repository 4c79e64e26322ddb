//! The memory of large values. A block writes them on one thread, and a fresh page costs more than
//! filling it does. So as many as the last block took are [made ready](restock) beforehand.

use std::{mem::MaybeUninit, sync::Arc};

use parking_lot::Mutex;

use super::logged::LoggedValue;
use crate::simulation::Threshold;

/// A value, and up to a sixteenth more.
pub(super) type Allocation = Arc<[MaybeUninit<u8>]>;

/// Keeps the bytes of a value in place.
#[derive(Clone)]
pub(crate) enum LargeValue {
    Allocated(Allocation),
    Logged(LoggedValue),
}

/// Longer values are rare, and differ too much to be guessed.
const MAX_STOCKED_LEN: usize = 256 << 10;
/// For the whole process.
const MAX_STOCK_BYTES: usize = 32 << 20;
/// A block that takes less than this meets few fresh pages.
const RESTOCK_FROM: Threshold<usize> = Threshold::new("bytes worth a stock", 1 << 20, 1500);
const PAGE: usize = 4096;

static STOCK: Mutex<Stock> = Mutex::new(Stock::new());

struct Stock {
    /// Sorted by capacity.
    shelves: Vec<Shelf>,
    taken_bytes: usize,
}

struct Shelf {
    capacity: usize,
    ready: Vec<Allocation>,
    /// Since the last restocking.
    taken: usize,
}

/// The large values that some pairs refer to.
#[derive(Default)]
pub(crate) struct LargeValues {
    pub values: Vec<LargeValue>,
    pub bytes: u64,
}

impl LargeValue {
    /// What it counts for in the memory budget. One in the log counts too, since replay must
    /// read it, and may have to hold it.
    pub(in crate::layer) fn weight(&self) -> u64 {
        match self {
            Self::Allocated(bytes) => bytes.len() as u64,
            Self::Logged(value) => capacity_for(value.range.len()) as u64,
        }
    }

    pub(in crate::layer) fn logged(&self) -> Option<&LoggedValue> {
        match self {
            Self::Allocated(_) => None,
            Self::Logged(value) => Some(value),
        }
    }
}

impl LargeValues {
    pub(in crate::layer) fn extend(&mut self, values: impl IntoIterator<Item = LargeValue>) {
        for value in values {
            self.bytes += value.weight();
            self.values.push(value);
        }
    }
}

/// The size of the allocation for a value of `len` bytes.
#[inline]
pub(super) fn capacity_for(len: usize) -> usize {
    match len {
        16..=MAX_STOCKED_LEN => len.next_multiple_of(1 << (len.ilog2() - 4)),
        _ => len,
    }
}

/// A copy of `value`, at the start of an allocation of [its capacity](capacity_for).
pub(super) fn copy_of(value: &[u8]) -> Allocation {
    let capacity = capacity_for(value.len());
    let ready = STOCK.lock().take(capacity);
    let mut copy = ready.unwrap_or_else(|| Arc::new_uninit_slice(capacity));
    // Nothing else has it yet.
    if let Some(bytes) = Arc::get_mut(&mut copy) {
        bytes[..value.len()].write_copy_of_slice(value);
    }
    copy
}

/// Called after each block. What a small one has taken is forgotten.
pub(crate) fn needs_restocking() -> bool {
    let mut stock = STOCK.lock();
    if (1..RESTOCK_FROM.get()).contains(&stock.taken_bytes) {
        stock.taken_bytes = 0;
        stock.shelves.iter_mut().for_each(|shelf| shelf.taken = 0);
    }
    stock.taken_bytes > 0
}

pub(crate) fn restock() {
    let (missing, unwanted) = STOCK.lock().plan();
    drop(unwanted);
    for capacity in missing {
        let mut value = Arc::new_uninit_slice(capacity);
        let bytes = Arc::get_mut(&mut value).unwrap_or_default();
        bytes.iter_mut().step_by(PAGE).for_each(|byte| _ = byte.write(0));
        STOCK.lock().shelf(capacity).ready.push(value);
    }
}

pub(crate) fn release_stock() {
    let stock = std::mem::replace(&mut *STOCK.lock(), Stock::new());
    drop(stock);
}

impl Stock {
    const fn new() -> Self {
        Self { shelves: Vec::new(), taken_bytes: 0 }
    }

    fn shelf(&mut self, capacity: usize) -> &mut Shelf {
        match self.shelves.binary_search_by_key(&capacity, |shelf| shelf.capacity) {
            Ok(position) => &mut self.shelves[position],
            Err(at) => self.shelves.insert_mut(at, Shelf { capacity, ready: Vec::new(), taken: 0 }),
        }
    }

    fn take(&mut self, capacity: usize) -> Option<Allocation> {
        if capacity > MAX_STOCKED_LEN {
            return None;
        }
        self.taken_bytes = self.taken_bytes.saturating_add(capacity);
        let shelf = self.shelf(capacity);
        shelf.taken = shelf.taken.saturating_add(1);
        shelf.ready.pop()
    }

    /// The capacity of each value that is to be made, and the values that are no longer wanted.
    fn plan(&mut self) -> (Vec<usize>, Vec<Allocation>) {
        let (mut missing, mut unwanted, mut room) = (Vec::new(), Vec::new(), MAX_STOCK_BYTES);
        for Shelf { capacity, ready, taken } in &mut self.shelves {
            let (taken, fitting) = (std::mem::take(taken), room / *capacity);
            // The counts vary from block to block.
            unwanted.extend(ready.drain((taken + 2).min(fitting).min(ready.len())..));
            let wanted = taken.min(fitting).max(ready.len());
            missing.extend(std::iter::repeat_n(*capacity, wanted - ready.len()));
            room -= wanted * *capacity;
        }
        self.taken_bytes = 0;
        (missing, unwanted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn capacity_wastes_at_most_a_sixteenth() {
        for len in (0..5000).chain(MAX_STOCKED_LEN - 10..MAX_STOCKED_LEN + 10) {
            assert!((len..=len + len / 16).contains(&capacity_for(len)), "{len}");
        }
    }

    #[test]
    fn stock_follows_the_last_block_up_to_its_limits() {
        let mut stock = Stock::new();
        let mut block = |capacity: usize, count: usize| {
            let served = (0..count).filter_map(|_| stock.take(capacity)).count();
            for capacity in stock.plan().0 {
                stock.shelf(capacity).ready.push(Arc::new_uninit_slice(capacity));
            }
            (served, stock.shelves.iter().map(|shelf| shelf.ready.len()).sum::<usize>())
        };
        assert_eq!([block(2048, 10), block(2048, 12), block(2048, 1)], [(0, 10), (10, 12), (1, 3)]);
        assert_eq!(block(MAX_STOCKED_LEN + 1, 5), (0, 2));
        // The two small values leave no room for the last one.
        assert_eq!(block(MAX_STOCKED_LEN, 200), (0, 2 + MAX_STOCK_BYTES / MAX_STOCKED_LEN - 1));
    }
}
