//! The pages of a history run, which give a store's tree at any version.
//!
//! A tree is cut into **bands** of heights. A **page** is a largest subtree that does not reach
//! above its band, down to its **children**: the pages of the band below, or else leaves. A record
//! builds a page from the pages that its band had one version earlier.

use crate::{
    Version,
    history::{STORE_PREFIX_LEN, record_key},
    probe::common_prefix,
    wire::{put_bytes, put_uvarint, take_bytes, take_uvarint},
};

/// How many heights a band has.
pub const BAND_HEIGHT: u8 = 6;

/// What stands in place of the store's number in the key of a page's record.
pub fn page_prefix(store: u32, band: u8) -> u32 {
    1 << 31 | store << 7 | u32::from(band)
}

/// The key of a page's records. Its `name` is its first key, or is empty for a store's root.
pub fn page_key(store: u32, band: u8, name: &[u8]) -> Vec<u8> {
    record_key(page_prefix(store, band), name)
}

/// Whether a record with this key is a page's.
pub fn is_page_key(key: &[u8]) -> bool {
    key.first_chunk::<STORE_PREFIX_LEN>().is_some_and(|it| it[0] >= 0x80 && *it != [0xff; 4])
}

/// A leaf has its value in place of its hash if that is no longer than this.
pub const MAX_PAGE_VALUE: usize = 30;

/// A child of a page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Child<'a> {
    /// Its `age` is the record's version less its own.
    Leaf {
        age: Version,
        hash: &'a [u8; 32],
    },
    ShortLeaf {
        age: Version,
        value: &'a [u8],
    },
    /// It is as high as its band allows, or one lower.
    Page {
        size: u32,
        is_lower: bool,
        hash: &'a [u8; 32],
    },
}

/// One step of a record. They give the nodes of the page in pre-order.
///
/// What has not changed is read from an earlier page, the **source**, at a **position** that counts
/// leaves. At first the source has the same name, and the position is 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PageStep<'a, Key> {
    /// The subtree of the source that has its next so many leaves.
    Keep(u32),
    /// A branch above the next two subtrees, with its age.
    Branch(Version),
    /// With its first key. Without one it has that of the source's next child, and moves the
    /// position by its own size.
    Child(Child<'a>, Option<Key>),
    /// Moves the position.
    Move(i64),
    /// Makes the page of this name the source, at position 0.
    Source(Key),
}

// A step's first byte has a code, and above it how many branches of age 0 come before the step.
const CODE_BITS: u8 = 6;
const MAX_BRANCHES: u8 = 3;
const KEEP: u8 = 0;
const MAX_KEPT_IN_CODE: u8 = 46;
const NEW_BRANCH: u8 = 47;
const BRANCH: u8 = 48;
const MOVE_ON: u8 = 49;
const MOVE_BACK: u8 = 50;
const SOURCE: u8 = 51;
const PAGE: u8 = 52;
const LEAF: u8 = 56;
const WITH_KEY: u8 = 1;
const IS_LOWER: u8 = 2;
const WITH_AGE: u8 = 2;
const IS_SHORT: u8 = 4;

/// Writes the steps of one record after another.
#[derive(Debug, Default)]
pub struct PageWriter<'a> {
    bytes: Vec<u8>,
    new_branches: u8,
    last_key: &'a [u8],
}

impl<'a> PageWriter<'a> {
    /// Begins a record of the page `name`.
    #[inline]
    pub fn begin(&mut self, name: &'a [u8]) {
        self.bytes.clear();
        (self.new_branches, self.last_key) = (0, name);
    }

    /// The record, once its last subtree is complete.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline(always)]
    fn put_code(&mut self, code: u8) {
        self.bytes.push(std::mem::take(&mut self.new_branches) << CODE_BITS | code);
    }

    #[inline(always)]
    fn put_with(&mut self, code: u8, number: u64) {
        self.put_code(code);
        put_uvarint(&mut self.bytes, number);
    }

    fn put_key(&mut self, key: &'a [u8]) {
        let shared = common_prefix(std::mem::replace(&mut self.last_key, key), key);
        put_uvarint(&mut self.bytes, shared as u64);
        put_bytes(&mut self.bytes, &key[shared..]);
    }

    #[inline(always)]
    fn put_leaf(&mut self, flags: u8, age: Version) {
        match age {
            0 => self.put_code(LEAF | flags),
            _ => self.put_with(LEAF | flags | WITH_AGE, age.into()),
        }
    }

    /// Adds the next step.
    #[inline(always)]
    pub fn put(&mut self, step: PageStep<'_, &'a [u8]>) {
        match step {
            PageStep::Keep(size) => match u8::try_from(size) {
                Ok(size @ 1..=MAX_KEPT_IN_CODE) => self.put_code(KEEP + size),
                _ => self.put_with(KEEP, size.into()),
            },
            PageStep::Branch(0) if self.new_branches < MAX_BRANCHES => self.new_branches += 1,
            PageStep::Branch(0) => self.put_code(NEW_BRANCH),
            PageStep::Branch(age) => self.put_with(BRANCH, age.into()),
            PageStep::Move(by) => {
                self.put_with(if by < 0 { MOVE_BACK } else { MOVE_ON }, by.unsigned_abs())
            }
            PageStep::Source(name) => {
                self.put_code(SOURCE);
                self.put_key(name);
            }
            PageStep::Child(child, key) => {
                let with_key = if key.is_some() { WITH_KEY } else { 0 };
                match child {
                    Child::Leaf { age, hash } => {
                        self.put_leaf(with_key, age);
                        self.bytes.extend_from_slice(hash);
                    }
                    Child::ShortLeaf { age, value } => {
                        self.put_leaf(with_key | IS_SHORT, age);
                        put_bytes(&mut self.bytes, value);
                    }
                    Child::Page { size, is_lower, hash } => {
                        self.put_with(
                            PAGE | with_key | if is_lower { IS_LOWER } else { 0 },
                            size.into(),
                        );
                        self.bytes.extend_from_slice(hash);
                    }
                }
                key.into_iter().for_each(|key| self.put_key(key));
            }
        }
    }
}

/// A key of a record, by how it differs from the key before it, or else from the page's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NextKey<'a> {
    shared: usize,
    rest: &'a [u8],
}

impl<'a> NextKey<'a> {
    fn take(input: &mut &'a [u8]) -> Option<Self> {
        Some(Self { shared: take_uvarint(input)?.try_into().ok()?, rest: take_bytes(input)? })
    }

    /// The key itself.
    pub fn after(&self, before: &[u8]) -> Option<Vec<u8>> {
        Some([before.get(..self.shared)?, self.rest].concat())
    }
}

impl<'a> PageStep<'a, NextKey<'a>> {
    /// Takes a step off the front of `input`, with the number of branches of age 0 before it.
    /// `None` if there is no valid one.
    #[inline(always)]
    pub fn take(input: &mut &'a [u8]) -> Option<(u8, Self)> {
        let number = |input: &mut &[u8]| u32::try_from(take_uvarint(input)?).ok();
        let hash = |input: &mut &'a [u8]| input.split_off(..32)?.try_into().ok();
        let first = *input.split_off_first()?;
        let step = match first % (1 << CODE_BITS) {
            KEEP => Self::Keep(number(input)?),
            size @ 1..=MAX_KEPT_IN_CODE => Self::Keep(size.into()),
            NEW_BRANCH => Self::Branch(0),
            BRANCH => Self::Branch(number(input)?),
            MOVE_ON => Self::Move(number(input)?.into()),
            MOVE_BACK => Self::Move(-i64::from(number(input)?)),
            SOURCE => Self::Source(NextKey::take(input)?),
            code => {
                let child = if code < LEAF {
                    Child::Page {
                        size: number(input)?,
                        is_lower: code & IS_LOWER != 0,
                        hash: hash(input)?,
                    }
                } else {
                    let age = if code & WITH_AGE != 0 { number(input)? } else { 0 };
                    match code & IS_SHORT {
                        0 => Child::Leaf { age, hash: hash(input)? },
                        _ => Child::ShortLeaf {
                            age,
                            value: take_bytes(input).filter(|it| it.len() <= MAX_PAGE_VALUE)?,
                        },
                    }
                };
                Self::Child(
                    child,
                    if code & WITH_KEY != 0 { Some(NextKey::take(input)?) } else { None },
                )
            }
        };
        Some((first >> CODE_BITS, step))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(mut bytes: &[u8]) -> Option<Vec<PageStep<'_, Vec<u8>>>> {
        let (mut steps, mut last) = (Vec::new(), b"abc".to_vec());
        while !bytes.is_empty() {
            let (branches, step) = PageStep::take(&mut bytes)?;
            steps.extend((0..branches).map(|_| PageStep::Branch(0)));
            let mut whole = |key: NextKey<'_>| key.after(&last).inspect(|key| last.clone_from(key));
            steps.push(match step {
                PageStep::Keep(size) => PageStep::Keep(size),
                PageStep::Branch(age) => PageStep::Branch(age),
                PageStep::Move(by) => PageStep::Move(by),
                PageStep::Source(name) => PageStep::Source(whole(name)?),
                PageStep::Child(child, None) => PageStep::Child(child, None),
                PageStep::Child(child, Some(key)) => PageStep::Child(child, Some(whole(key)?)),
            });
        }
        Some(steps)
    }

    fn written(steps: &[PageStep<'_, &[u8]>]) -> Vec<u8> {
        let mut writer = PageWriter::default();
        writer.begin(b"abc");
        steps.iter().for_each(|&step| writer.put(step));
        writer.bytes().to_vec()
    }

    #[test]
    fn every_step_is_read_as_it_was_written_after_any_branches_and_none_that_is_cut() {
        let (hash, far) = (&[7; 32], i64::from(u32::MAX));
        let children = [(0, false), (u32::MAX, true)].into_iter().flat_map(|(age, is_lower)| {
            let short = Child::ShortLeaf { age, value: &[1; MAX_PAGE_VALUE] };
            [Child::Leaf { age, hash }, short, Child::Page { size: age, is_lower, hash }]
        });
        let steps = children
            .flat_map(|child| [None, Some(&b"abde"[..])].map(|key| PageStep::Child(child, key)))
            .chain([0, 1, 46, 47, 256, u32::MAX].map(PageStep::Keep))
            .chain([-far, 1, far].map(PageStep::Move))
            .chain([PageStep::Branch(1), PageStep::Source(&b""[..])]);
        for (step, branches) in steps.flat_map(|step| (0..10).map(move |count| (step, count))) {
            let steps = [vec![PageStep::Branch(0); branches], vec![step]].concat();
            let twice = written(&steps.repeat(2));
            assert_eq!(format!("{:?}", read(&twice).unwrap()), format!("{:?}", steps.repeat(2)));
            assert!(read(&twice[..twice.len() - 1]).is_none_or(|cut| cut.len() < 2 * steps.len()));
        }
    }

    #[test]
    fn step_past_a_limit_is_refused() {
        let long = Child::ShortLeaf { age: 0, value: &[1; MAX_PAGE_VALUE + 1] };
        for step in [PageStep::Move(1 << 32), PageStep::Child(long, None)] {
            assert_eq!(read(&written(&[step])), None);
        }
        assert_eq!(NextKey { shared: 2, rest: b"" }.after(b"a"), None);
    }
}
