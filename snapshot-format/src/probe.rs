//! Seven bytes of a branch's routing key, taken where the keys below the branch start to differ.
//!
//! Real keys share long prefixes, so their first bytes decide nothing. A search compares only the
//! probe's window and assumes that its key shares the skipped bytes; the leaf where it ends shows
//! whether that held.

use std::cmp::Ordering;

const WINDOW: usize = 7;
// Skips are multiples of this, so that neighbours mostly agree and a rotation need not load keys.
const STEP: usize = 4;
const MAX_SKIP: usize = 252;
// A skip has one byte, whose last value is `UNKNOWN`.
const _: () = assert!(MAX_SKIP < 0xff);

/// No probe looks at a key past this many bytes.
pub const REACH: usize = MAX_SKIP + WINDOW;

/// The window, big-endian and zero-padded, above one byte that counts the skipped bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Probe(pub u64);

impl Probe {
    /// Stands in where a full snapshot has no index. It decides nothing.
    pub const UNKNOWN: Self = Self(0xff);

    /// The probe for `routing_key`, above keys that all agree in their first `shared` bytes.
    #[inline]
    pub fn new(routing_key: &[u8], shared: usize) -> Self {
        let skip = Self::skip_for(shared);
        Self(window(routing_key, skip) << 8 | skip as u64)
    }

    /// How many of `shared` bytes a probe skips.
    #[inline]
    fn skip_for(shared: usize) -> usize {
        shared.min(MAX_SKIP) / STEP * STEP
    }

    /// A number of leading bytes in which all keys below the branch agree.
    #[inline]
    pub fn skip(self) -> usize {
        if self == Self::UNKNOWN { 0 } else { self.low_byte() }
    }

    #[inline(always)]
    fn low_byte(self) -> usize {
        self.0.to_le_bytes()[0].into()
    }

    /// How `key` compares with the routing key if it shares the skipped bytes.
    /// `Equal` means that the window cannot tell.
    #[inline(always)]
    pub fn compare(self, key: &[u8]) -> Ordering {
        if self == Self::UNKNOWN {
            return Ordering::Equal;
        }
        window(key, self.low_byte()).cmp(&(self.0 >> 8))
    }
}

#[inline(always)]
fn window(key: &[u8], skip: usize) -> u64 {
    let rest = key.get(skip..).unwrap_or_default();
    if let Some(bytes) = rest.first_chunk() {
        return u64::from_be_bytes(*bytes) >> 8;
    }
    match key.last_chunk() {
        _ if rest.is_empty() => 0,
        Some(tail) => u64::from_be_bytes(*tail) << (8 * (8 - rest.len())) >> 8,
        None => {
            let packed = rest.iter().fold(0, |packed, &byte| packed << 8 | u64::from(byte));
            packed << (8 * (WINDOW - rest.len()))
        }
    }
}

/// The number of leading bytes in which `a` and `b` agree.
#[inline]
pub fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let same = 8 * words.take_while(|(a, b)| a == b).count();
    same + a[same..].iter().zip(&b[same..]).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probe_never_contradicts_the_key_order() {
        let tails: Vec<Vec<u8>> = (0..10usize)
            .flat_map(|len| [0u8, 1, 255].map(|last| [vec![0; len], vec![last]].concat()))
            .chain([vec![], vec![255; 9]])
            .collect();
        for shared in [0, 3, 4, 9, 252, 300] {
            let key = |tail: &[u8]| [&vec![7; shared], tail].concat();
            for (a, b) in tails.iter().flat_map(|a| tails.iter().map(move |b| (key(a), key(b)))) {
                let order = Probe::new(&b, shared).compare(&a);
                let past_window = common_prefix(&a, &b) >= Probe::skip_for(shared) + WINDOW;
                let only_padding_differs = a.starts_with(&b) || b.starts_with(&a);
                let may_tie = past_window || only_padding_differs;
                assert!(order == a.cmp(&b) || (order.is_eq() && may_tie), "{a:?} {b:?}");
            }
        }
    }

    #[test]
    fn skip_stops_at_its_limit_and_the_window_at_the_reach() {
        let key = [0; 600];
        for (shared, skip) in [(251, 248), (252, 252), (255, 252), (256, 252), (usize::MAX, 252)] {
            let probe = Probe::new(&key, shared);
            assert_eq!((probe.skip(), probe == Probe::UNKNOWN), (skip, false));
        }
        let differing_at = |at: usize| {
            let mut other = key;
            other[at] = 1;
            Probe::new(&key, at).compare(&other)
        };
        assert_eq!(differing_at(REACH - 1), Ordering::Greater);
        assert_eq!(differing_at(REACH), Ordering::Equal);
    }
}
