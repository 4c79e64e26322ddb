//! The `top` of a full store: copies of its tall branches, packed into pages.
//!
//! In post-order, nearly every page of `nodes` holds one or two tall branches, so a search reads a
//! page at each level. Here a page holds the tall branches of about twelve such pages.

use zerocopy::{
    FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned,
    little_endian::{U32, U64},
};

use crate::{FormatError, full::NodeRecord, index::IndexRecord};

/// Page `n` has copies of branches from index `n * BRANCHES_PER_PAGE` on.
pub const BRANCHES_PER_PAGE: u32 = 1024;
/// A lower branch is not copied. Its subtree lies in one or two pages of `nodes`.
pub const MIN_HEIGHT: u8 = 6;

const MAGIC: [u8; 4] = *b"MTOP";
const FORMAT: u32 = 1;
const WORDS: usize = BRANCHES_PER_PAGE as usize / 64;
const CAPACITY: usize = 61;

/// What `index` and `nodes` hold of one branch.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct TopRecord {
    /// Its record in `index`.
    pub index: IndexRecord,
    /// Its record in `nodes`.
    pub node: NodeRecord,
}

/// One page of `top`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct TopPage {
    crc: U32,
    magic: [u8; 4],
    format: U32,
    number: U32,
    /// How many bits are set in the words before each word.
    ranks: [u8; WORDS],
    /// A bit for each branch that has a copy.
    words: [U64; WORDS],
    padding: [u8; 32],
    records: [TopRecord; CAPACITY],
}

const _: () = assert!(size_of::<TopPage>() == 4096);

/// The word and the bit of a branch.
#[inline(always)]
fn place(index: u32) -> (usize, u64) {
    ((index % BRANCHES_PER_PAGE / 64) as usize, 1 << (index % 64))
}

impl TopPage {
    /// `tall` has the index and the records of each tall branch of the page, in order. If they are
    /// too many, the lowest heights are left out.
    pub fn new(number: u32, tall: &[(u32, TopRecord)]) -> Self {
        let from = |height| tall.iter().filter(move |(_, record)| record.node.height >= height);
        let lowest = (MIN_HEIGHT..u8::MAX).find(|&height| from(height).count() <= CAPACITY);
        let mut page = Self::new_zeroed();
        (page.magic, page.format, page.number) = (MAGIC, FORMAT.into(), number.into());
        for (slot, &(index, record)) in page.records.iter_mut().zip(from(lowest.unwrap_or(u8::MAX)))
        {
            let (word, bit) = place(index);
            *slot = record;
            page.words[word] |= bit;
            page.ranks[word + 1..].iter_mut().for_each(|rank| *rank += 1);
        }
        page.crc = page.sum().into();
        page
    }

    fn sum(&self) -> u32 {
        crc32fast::hash(&self.as_bytes()[size_of::<U32>()..])
    }

    /// Refuses a page that is damaged, or that belongs at another place.
    pub fn check(&self, number: u32) -> Result<(), FormatError> {
        let found = self.format.get();
        if self.crc.get() != self.sum() || self.magic != MAGIC || self.number.get() != number {
            Err(FormatError::malformed(format!("page {number} does not match its checksum")))
        } else if found > FORMAT {
            Err(FormatError::Newer { found, supported: FORMAT })
        } else if found < FORMAT {
            Err(FormatError::malformed(format!("there is no format {found}")))
        } else {
            Ok(())
        }
    }

    /// The copy of the branch at `index` of `nodes`, which must be one of this page's.
    #[inline]
    pub fn get(&self, index: u32) -> Option<&TopRecord> {
        let (word, bit) = place(index);
        let bits = Some(self.words[word].get()).filter(|bits| bits & bit != 0)?;
        self.records.get(usize::from(self.ranks[word]) + (bits & (bit - 1)).count_ones() as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every tenth branch of page 3, with the tallest last.
    fn tall(count: u32) -> Vec<(u32, TopRecord)> {
        let branch = |nth: u32| {
            let (mut record, index) = (TopRecord::new_zeroed(), 4095 - 10 * (count - 1 - nth));
            record.node.height = MIN_HEIGHT + u8::from(nth + 1 == count);
            record.node.size = index.into();
            (index, record)
        };
        (0..count).map(branch).collect()
    }

    fn copied(page: &TopPage) -> Vec<u32> {
        let copies = (3072..4096).filter_map(|index| Some((index, page.get(index)?)));
        copies.inspect(|(index, copy)| assert_eq!(copy.node.size, *index)).map(|it| it.0).collect()
    }

    #[test]
    fn full_page_has_every_branch_and_a_fuller_one_only_the_taller() {
        let indexes = Vec::from_iter(tall(61).into_iter().map(|(index, _)| index));
        assert_eq!(copied(&TopPage::new(3, &tall(61))), indexes);
        assert_eq!(copied(&TopPage::new(3, &tall(62))), [4095]);
        assert_eq!(copied(&TopPage::new(3, &[])), [0u32; 0]);
    }

    #[test]
    fn every_changed_byte_and_another_place_fail_the_check() {
        let mut page = TopPage::new(3, &tall(40));
        assert_eq!(page.check(3), Ok(()));
        assert!(page.check(2).is_err());
        for at in 0..size_of::<TopPage>() {
            page.as_mut_bytes()[at] ^= 0x40;
            assert!(matches!(page.check(3), Err(FormatError::Malformed(_))));
            page.as_mut_bytes()[at] ^= 0x40;
        }
    }

    #[test]
    fn later_format_is_told_apart_from_damage() {
        let mut page = TopPage::new(0, &[]);
        page.format = 2.into();
        page.crc = page.sum().into();
        assert_eq!(page.check(0), Err(FormatError::Newer { found: 2, supported: 1 }));
    }
}
