//! The free slots of an array, which are handed out in sweeps from its start to its end.
//!
//! In any other order the nodes of one block would lie all over the array, and each would be a miss
//! in the cache and in the TLB. For the same reason the array grows until enough slots are free.

/// One slot in this many stays free.
const KEPT_FREE: usize = 5;

#[derive(Default)]
pub(super) struct Vacancies {
    /// A bit for each slot.
    words: Vec<u64>,
    count: usize,
    /// The word at which the sweep is.
    next: usize,
}

impl Vacancies {
    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// None of `slots` may be free already. The array has `len` slots.
    pub(super) fn add(&mut self, slots: &[u32], len: usize) {
        self.words.resize(len.div_ceil(64), 0);
        slots.iter().for_each(|&slot| self.words[slot as usize / 64] |= 1 << (slot % 64));
        self.count += slots.len();
    }

    /// How many may be taken from an array of `len` slots.
    pub(super) fn available(&self, len: usize) -> usize {
        self.count.saturating_sub(len / KEPT_FREE)
    }

    #[inline(always)]
    pub(super) fn take(&mut self) -> Option<u32> {
        if self.words.get(self.next).is_none_or(|&word| word == 0) {
            let mut ahead = (self.next..self.words.len()).chain(0..self.next);
            self.next = ahead.find(|&word| self.words[word] != 0)?;
        }
        let word = &mut self.words[self.next];
        let slot = 64 * self.next + word.trailing_zeros() as usize;
        *word &= *word - 1;
        self.count -= 1;
        u32::try_from(slot).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_slot_is_handed_out_once_in_a_sweep_that_wraps_around() {
        let mut free = Vacancies::default();
        free.add(&[199, 70, 3, 71], 200);
        assert_eq!([19, 20, 200].map(|len| free.available(len)), [1, 0, 0]);
        assert_eq!([free.take(), free.take()], [Some(3), Some(70)]);
        free.add(&[3, 200], 201);
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| free.take())), [71, 199, 200, 3]);
        assert_eq!(free.count(), 0);
    }
}
